"""Benchmark 1's mixture. Arguments: the kind, cells a side, degree, scheme, tolerance and end.

The kind is periodic, or one on 1b's square: box, wall, moved or triangles.
"""

import sys
import time

import flows  # isort: skip

import exact
import numpy as np
import problem
from dolfinx import fem
from dolfinx.mesh import CellType
from sampling import field_error

import fem_eop as eop

kind, cells, degree, scheme, tolerance, end = sys.argv[1:]
imported = time.perf_counter()
mesh = eop.box(
    *((0, 0), (problem.SIDE,) * 2, (int(cells),) * 2),
    periodic=kind == "periodic",
    cell_type=CellType.triangle if kind == "triangles" else CellType.quadrilateral,
)
if kind == "moved":
    flows.move_nodes(mesh)
start = problem.periodic if kind == "periodic" else problem.initial
flow = flows.mixture(mesh, int(degree), lambda x: start(x[0], x[1]))
if kind == "wall":
    space = flow.phi.function_space
    held = fem.dirichletbc(0.5, fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space)
    flow = eop.GradientFlow(
        flow.energy, flow.phi, mobility=problem.MOBILITY, conserved=True, bcs=[held]
    )
stepper, energies, arrays = (
    eop.Stepper(flow, 0.1, scheme=scheme, tolerance=float(tolerance)),
    [],
    {},
)
for t in exact.times(int(end)):
    energies.append(stepper.run(t).energy)
    arrays[t] = flow.phi.x.array.copy()
finished, falls = time.perf_counter(), np.concatenate([np.diff(each) for each in energies])

figures = {
    "time": finished - imported,
    "with_imports": problem.age_at(finished),
    "steps": len(falls),
}
if kind != "wall":
    name = "periodic_mixture" if kind == "periodic" else "pfhub_1b"
    figures |= {"error": field_error(name, flow.phi, arrays), "rises": int(np.sum(falls > 0))}
if mesh.comm.rank == 0:
    problem.report(**figures)
