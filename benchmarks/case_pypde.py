"""Benchmark 1b to t = 1000 with py-pde. Arguments: cells a side, and the explicit step."""

import sys
import time

import exact
import pde
import problem

cells, dt = int(sys.argv[1]), float(sys.argv[2])
grid = pde.CartesianGrid([[0, problem.SIDE]] * 2, cells)
c = pde.ScalarField(grid, problem.initial(grid.cell_coords[..., 0], grid.cell_coords[..., 1]))
mu = f"20 * (c - 0.3) * (c - 0.5) * (c - 0.7) - {problem.KAPPA} * laplace(c)"
equation = pde.PDE({"c": f"{problem.MOBILITY} * laplace({mu})"}, bc={"derivative": 0})
values = {}


def note(state, t):
    values[round(t)] = state.data.flatten()


tracker = pde.CallbackTracker(note, interrupts=exact.times(1000))
equation.solve(c, t_range=1000, dt=dt, solver="euler", adaptive=False, tracker=tracker)
seconds = problem.age_at(time.perf_counter())
assert list(values) == exact.times(1000)
error = exact.error("pfhub_1b", *grid.cell_coords.reshape(-1, 2).T, values)
problem.report(with_imports=seconds, error=error, steps=round(1000 / dt))
