"""Benchmark 1b to t = 1 with FiPy: the coupled form, one sweep a step, on a 200² grid."""

import time

import exact
import fipy
import problem

DT, STEPS = 0.1, 10

mesh = fipy.Grid2D(nx=200, ny=200, dx=1.0, dy=1.0)
c = fipy.CellVariable(mesh=mesh, value=problem.initial(*mesh.cellCenters.value), hasOld=True)
mu = fipy.CellVariable(mesh=mesh, hasOld=True)
slope, bend = 20 * (c - 0.3) * (c - 0.5) * (c - 0.7), 60 * (c - 0.5) ** 2 - 0.8
linearised = fipy.ImplicitSourceTerm(bend, var=c) + slope - bend * c
equations = (fipy.TransientTerm(var=c) == fipy.DiffusionTerm(problem.MOBILITY, var=mu)) & (
    fipy.ImplicitSourceTerm(1.0, var=mu) == linearised - fipy.DiffusionTerm(problem.KAPPA, var=c)
)
start = time.perf_counter()
for _ in range(STEPS):
    c.updateOld()
    equations.solve(dt=DT, solver=fipy.LinearLUSolver())
step = (time.perf_counter() - start) / STEPS
problem.report(step=step, error=exact.error("pfhub_1b", *mesh.cellCenters.value, {1: c.value}))
