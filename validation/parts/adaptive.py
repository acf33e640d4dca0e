"""Drops on meshes that adapt, against the law of curvature and the conservation of mass."""

import gc
from pathlib import Path
from unittest import mock

from mpi4py import MPI  # noqa: F401 - before DOLFINx

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

import fem_eop as eop
from fem_eop.run.remeshing import Remeshing
from validation.markdown import percent, power_of_ten, table

# The dimension, the side, whether it is periodic, the centre, the radius, and the last time.
DROPS = {
    "A circle in 512²": (2, 512, False, 256, 50, 800),
    "Across a periodic corner of 512²": (2, 512, True, 3, 50, 800),
    "A circle in 1024²": (2, 1024, False, 512, 100, 2000),
    "Across a periodic corner of 1024²": (2, 1024, True, 3, 100, 2000),
    "An eighth of a sphere in 128³": (3, 128, False, 0, 22, 60),
}


def drop(dimension, side, periodic, centre, radius, **keywords):
    def start(x):
        apart = x[:dimension] - centre
        apart = (apart + side / 2) % side - side / 2 if periodic else apart
        return np.tanh((radius - np.linalg.norm(apart, axis=0)) / np.sqrt(2))

    def build(mesh):
        phi = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)), name="phi")
        phi.interpolate(start)
        density = (1 - phi**2) ** 2 / 4 + ufl.grad(phi) ** 2 / 2
        return eop.GradientFlow(density * ufl.dx, phi, **keywords)

    cell, cells = (CellType.triangle, CellType.tetrahedron)[dimension - 2], max(side // 64, 4)
    corners = [0] * dimension, [side] * dimension
    base = eop.box(*corners, [cells] * dimension, cell_type=cell, periodic=periodic)
    return eop.AdaptiveFlow(build, base, min_size=2)


def watching(jumps):
    """A context in which `jumps` gets the relative change of the energy at each remesh."""
    move = Remeshing._move

    def watched(self, leaves):
        before = self.present.state.levels[0].energy
        move(self, leaves)
        jumps.append(abs(self.present.state.levels[0].energy / before - 1))

    return mock.patch.object(Remeshing, "_move", watched)


def shrinking(study, name):
    *given, end = DROPS[name]
    dimension, side, end, jumps = *given[:2], end / (20 if study.quick else 1), []
    stepper = eop.Stepper(drop(*given), 0.1, scheme="auto", tolerance=1e-4)
    with watching(jumps):
        history = stepper.run(end, times=[5])
    sizes = (history.mass[np.isin(history.t, [5, end])] + side**dimension) / 2
    squares = sizes / np.pi if dimension == 2 else (6 * sizes / np.pi) ** (2 / 3)
    miss = (squares[0] - squares[1]) / (end - 5) / (2 * dimension - 2) - 1
    bound, jump = 0.005 * (dimension - 1), max(jumps, default=0)
    study.expect(abs(miss) < bound, f"{name} obeys its law within {bound:.1%}")
    study.expect(jump <= 1e-6, f"{name}: the energy jumps by at most 1e-6")
    nodes = f"{history.nodes[0]:,.0f} to {history.nodes[-1]:,.0f}"
    return [name, given[-1], nodes, len(jumps), percent(miss), power_of_ten(jump)]


def megabytes():
    """What this process holds now, or NaN where the system does not tell."""
    gc.collect()
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(x.split()[1]) / 1e3 for x in lines if x.startswith("VmRSS")), np.nan)


def carried(study):
    flow = drop(2, 64, True, 32, 8, conserved=True, velocity=ufl.as_vector([1, 0.6]))
    stepper, count = (
        eop.Stepper(flow, 0.1, scheme="auto", tolerance=1e-3),
        4 if study.quick else 200,
    )
    jumps, masses, memory = [], [], []
    with watching(jumps):
        for share in (0.25, 1):
            while len(jumps) < share * count:
                masses.append(stepper.step().mass)
            memory.append(megabytes())
    drift = np.ptp(masses) / abs(masses[0])
    study.expect(drift < 1e-12, "The carried drop keeps its mass to 1e-12")
    study.expect(not memory[1] > 1.03 * memory[0], "Memory does not grow with remeshes")
    return (
        f"A conserved drop of radius 8 is carried round a periodic square, through {count} changes "
        f"of the mesh. Its mass drifts by {power_of_ten(drift)}, and its energy jumps by at most "
        f"{power_of_ten(max(jumps))} of itself. The process holds {memory[0]:.0f} MB after a "
        f"quarter of them, and {memory[1]:.0f} MB at the end."
    )


def measure(study):
    yield table(
        [
            "Drop",
            "Radius",
            "Nodes",
            "Remeshes",
            "Error of the rate",
            "Largest relative jump of $E$",
        ],
        *(shrinking(study, name) for name in list(DROPS)[: 1 if study.quick else None]),
    )
    yield carried(study)
