"""The runs whose checkpoints release 0.1.0 wrote. Run as a script, this file wrote them."""

import json
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, locate_entities_boundary, meshtags
from ufl import div, dx, grad, inner, ln

import fem_eop as eop

HERE = Path(__file__).parent
# Each run is saved at this multiple of its dt, and goes on for as long again.
STEPS = 8
# Only the crystal's mesh is this long, and only it is periodic.
PERIOD = 13.0


def fields(mesh, degree, **starts):
    space = fem.functionspace(mesh, ("Lagrange", degree))
    functions = [fem.Function(space, name=name) for name in starts]
    for function, start in zip(functions, starts.values(), strict=True):
        function.interpolate(start)
    return functions


def slope(u):
    return inner(grad(u), grad(u))


def coupled():
    """Two fields, Δh, a square and two roots, with Constants and a Function in the auxiliaries."""
    mesh = eop.box((0, 0), (1, 1), (3, 2))
    c, h, depth = fields(
        mesh,
        2,
        c=lambda x: 0.1 + 0.5 * np.cos(np.pi * x[0]),
        h=lambda x: 0.4 * np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]),
        depth=lambda x: 1 + x[1] / 2,
    )
    well, pitch = fem.Constant(mesh, 0.8), fem.Constant(mesh, 2.0)
    density = (c**2 - well) ** 2 / 4 + 0.05 * slope(c) + c * h / 2
    density += depth * ufl.cos(pitch * h) / 4 + 0.01 * div(grad(h)) ** 2
    density += 0.05 * ufl.sqrt(well + slope(h))
    return eop.GradientFlow(density * dx, [c, h], conserved=[True, False], mobility=[0.1, 1])


def ostwald():
    """The five fields of PFHub's benchmark 2."""
    starts = {
        f"eta{i}": lambda x, i=i: 0.3 + 0.2 * np.cos(np.pi * x[0] / 4 + 1.5 * i) for i in range(4)
    }
    every = fields(eop.box(0, 4, 4), 3, c=lambda x: 0.5 + 0.05 * np.cos(np.pi * x[0] / 4), **starts)
    c, *etas = every
    h = sum(eta**3 * (6 * eta**2 - 15 * eta + 10) for eta in etas)
    wells = sum(eta**2 * (1 - eta) ** 2 for eta in etas)
    overlap = sum(a**2 * b**2 for a in etas for b in etas if a is not b)
    bulk = 2 * (c - 0.3) ** 2 * (1 - h) + 2 * (0.7 - c) ** 2 * h + wells + 5 * overlap
    energy = (bulk + 1.5 * sum(map(slope, every))) * dx
    return eop.GradientFlow(energy, every, mobility=5, conserved=[u is c for u in every])


def flory_huggins():
    mesh = eop.box(0, 1, 6)
    (c,) = fields(mesh, 3, c=lambda x: 0.45 + 0.15 * np.cos(np.pi * x[0]))
    mixing = c * ln(c) + (1 - c) * ln(1 - c) + fem.Constant(mesh, 2.5) * c * (1 - c)
    energy = (mixing + 0.01 * slope(c)) * dx
    return eop.GradientFlow(energy, c, mobility=c * (1 - c), conserved=True)


def spinodal():
    """The quartic about 0.5 of PFHub's benchmark 1."""
    (c,) = fields(eop.box(0, 12, 5), 4, c=lambda x: 0.48 + 0.08 * np.cos(np.pi * x[0] / 12))
    energy = (5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + slope(c)) * dx
    return eop.GradientFlow(energy, c, mobility=5, conserved=True)


def crystal():
    mesh = eop.box(0, PERIOD, 8, periodic=True)
    (phi,) = fields(mesh, 3, phi=lambda x: 0.1 + 0.3 * np.cos(4 * np.pi * x[0] / PERIOD))
    return eop.phase_field_crystal(phi, epsilon=0.4)


def wall():
    """A cubic on one side of a mesh of triangles."""
    mesh = eop.box((0, 0), (1, 1), (3, 2), cell_type=CellType.triangle)
    (phi,) = fields(mesh, 2, phi=lambda x: 0.6 * np.cos(np.pi * x[0]))
    floor = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1], 0))
    ds = ufl.Measure("ds", domain=mesh, subdomain_data=meshtags(mesh, 1, floor, 1))
    energy = ((phi**2 - 1) ** 2 / 4 + 0.05 * slope(phi)) * dx - (3 * phi - phi**3) / 40 * ds(1)
    return eop.GradientFlow(energy, phi)


def given_c0():
    (phi,) = fields(eop.box(0, 1, 6), 3, phi=lambda x: 0.1 + 0.4 * np.cos(np.pi * x[0]))
    return eop.cahn_hilliard(phi, alpha0=0.01, epsilon=0.15, C0=2, stabilization=0.5)


def epitaxy():
    """A root of negative weight."""
    (h,) = fields(eop.box(0, 3, 6), 3, h=lambda x: 0.5 * np.cos(np.pi * x[0] / 3))
    return eop.molecular_beam_epitaxy(h, epsilon=0.3)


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
    "coupled_none": Sample(coupled, 0.02, {"correction": "none", "scheme": "cn"}),
    "ostwald_none": Sample(ostwald, 0.002, {"correction": "none"}),
    "ostwald_eop": Sample(ostwald, 0.002, {}),
    "flory_huggins_none": Sample(flory_huggins, 0.02, {"correction": "none", "scheme": "cn"}),
    "spinodal_none": Sample(spinodal, 0.2, {"correction": "none"}),
    "spinodal_eop": Sample(spinodal, 0.2, {}),
    "crystal_none": Sample(crystal, 0.1, {"correction": "none"}),
    "wall_none": Sample(wall, 0.05, {"correction": "none"}),
    "given_c0_none": Sample(given_c0, 0.01, {"correction": "none", "scheme": "bdf1"}),
    "epitaxy_none": Sample(epitaxy, 0.05, {"correction": "none", "scheme": "cn"}),
}
ADAPTIVE = {
    "ostwald_adaptive": Sample(ostwald, 0.005, {"tolerance": 1e-5}),
    "flory_huggins_adaptive": Sample(flory_huggins, 0.05, {"tolerance": 1e-5}),
    "spinodal_adaptive": Sample(spinodal, 0.5, {"tolerance": 1e-5}),
}
FOLDER = Sample(coupled, 0.02, {"correction": "none"})


def values(flow):
    """A row for each field, on every rank, with the dofs in the order of their coordinates."""
    functions = flow.phi if isinstance(flow.phi, list) else [flow.phi]
    space = functions[0].function_space
    rows = [*space.tabulate_dof_coordinates().T, *(u.x.array for u in functions)]
    owned = np.array(rows)[:, : space.dofmap.index_map.size_local]
    whole = np.hstack(MPI.COMM_WORLD.allgather(owned))
    # A dof on the periodic seam has either end's coordinate.
    return whole[3:, np.lexsort(whole[:3].round(9) % PERIOD)]


def write():
    """The checkpoints, and beside each what the stepper that wrote it went on to."""
    assert eop.__version__ == "0.1.0"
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
