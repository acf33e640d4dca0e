"""The runs whose checkpoints release 0.2.0 wrote. Run as a script, this file wrote them."""

import json
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from ufl import dx, grad

import fem_eop as eop

HERE = Path(__file__).parent
# Each run is saved at this multiple of its dt, and goes on for as long again.
STEPS, LENGTH = 8, 24


def field(mesh, name, start):
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)), name=name)
    u.interpolate(start)
    return u


def drop(mesh):
    return field(mesh, "phi", lambda x: np.tanh((5 - np.hypot(x[0], x[1])) / np.sqrt(2)))


def well(phi):
    return (phi**2 - 1) ** 2 / 4 + grad(phi) ** 2 / 2


def strained():
    """A sphere with a displacement, a global unknown and a nonlinear constraint."""
    mesh = eop.box(0, LENGTH, 12)
    phi, u, mean = drop(mesh), field(mesh, "u", lambda x: 0 * x[0]), fem.Constant(mesh, 0.0)
    density = well(phi) + (u.dx(0) - phi / 5) ** 2 + u**2 / 9 + (mean - phi / 3) ** 2
    weight = 1 + ufl.SpatialCoordinate(mesh)[0] ** 2
    keywords = {"equilibrium": [u, mean], "weight": weight, "constraints": [phi**3 * dx]}
    return eop.GradientFlow(density * dx, phi, **keywords)


def noisy():
    phi = drop(eop.box(0, LENGTH, 12))
    return eop.GradientFlow(well(phi) * dx, phi, conserved=True, temperature=1e-3)


def melting():
    mesh = eop.box(0, LENGTH, 12)
    phi, U = drop(mesh), field(mesh, "U", lambda x: -1.5 + 0 * x[0])
    density = well(phi) + 0.4 * eop.frozen(U) * (phi - phi**3 / 3) + grad(U) ** 2
    return eop.GradientFlow(density * dx, [phi, U], source=[None, eop.rate(phi) / 2])


def adapting():
    def build(mesh):
        phi = drop(mesh)
        return eop.GradientFlow((well(phi) - (phi - phi**3 / 3) / 2) * dx, phi)

    coarsest = eop.box((0, 0), (LENGTH, LENGTH), (2, 2), cell_type=CellType.triangle)
    return eop.AdaptiveFlow(build, coarsest, min_size=2.2, accuracy=2e-3)


class Sample(NamedTuple):
    flow: object
    dt: float
    settings: dict

    def start(self):
        flow = self.flow()
        return flow, eop.Stepper(flow, self.dt, petsc_options={"ksp_rtol": 1e-12}, **self.settings)

    @property
    def saved_at(self):
        return STEPS * self.dt


FIXED = {
    "strained": Sample(strained, 0.1, {}),
    "noisy": Sample(noisy, 0.05, {"seed": 3}),
    "melting": Sample(melting, 0.1, {"scheme": "cn", "before_step": lambda t: None}),
}
ADAPTIVE = {
    "melting_auto": Sample(melting, 0.3, {"scheme": "auto", "tolerance": 1e-5}),
    "adapting": Sample(adapting, 0.3, {"scheme": "auto", "tolerance": 1e-4}),
}
OBSERVED = {
    "observe": {"=hot": lambda flow: flow.phi[1] * dx},
    "fields": {"square": lambda flow: flow.phi[0] ** 2},
}
FOLDER = Sample(melting, 0.1, OBSERVED)


def values(flow):
    """A row for each field, on every rank, at points along x."""
    functions = flow.phi if isinstance(flow.phi, list) else [flow.phi]
    points = np.outer(np.linspace(0, LENGTH, 41), [1, 0, 0])
    return np.array([eop.probe(u, points) for u in functions])


def write():
    """The checkpoints, and beside each what the stepper that wrote it went on to."""
    assert eop.__version__ == "0.2.0" and MPI.COMM_WORLD.size == 1
    for name, sample in (FIXED | ADAPTIVE | {"folder": FOLDER}).items():
        flow, stepper = sample.start()
        if sample is FOLDER:
            stepper.run(sample.saved_at, output=HERE / "checkpoints" / name)
        else:
            stepper.run(sample.saved_at)
            stepper.save(HERE / "checkpoints" / f"{name}.eop")
        history = stepper.run(2 * sample.saved_at)
        reached = {key: history[key].tolist() for key in ("t", "energy", "modified_energy")}
        reached["fields"] = values(flow).round(12).tolist()
        (HERE / "checkpoints" / f"{name}.json").write_text(json.dumps(reached) + "\n")


if __name__ == "__main__":
    write()
