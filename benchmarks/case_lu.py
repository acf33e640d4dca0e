"""Benchmark 1b on distorted triangles, as in case_newton.py. Arguments: the LU, degree and cells.

The LU is ours, or one of PETSc's: petsc or mumps. Each is kept for as long as that pays.
"""

import sys
import time

import flows  # isort: skip

import problem
from dolfinx.mesh import CellType
from sampling import field_error

import fem_eop as eop

kind, degree, cells = sys.argv[1], *map(int, sys.argv[2:])
mesh = eop.box((0, 0), (problem.SIDE,) * 2, (cells, cells), cell_type=CellType.triangle)
flows.move_nodes(mesh)
flow = flows.mixture(mesh, degree)
options = {"ours": {}, "petsc": {"pc_type": "lu"}, "mumps": {"pc_factor_mat_solver_type": "mumps"}}
stepper = eop.Stepper(flow, 0.1, scheme="cn", petsc_options=options[kind])
start = time.perf_counter()
history = stepper.run(20)
problem.report(
    time=time.perf_counter() - start,
    iterations=history.iterations[1:].mean(),
    error=field_error("pfhub_1b", flow.phi, {20: flow.phi.x.array}),
)
