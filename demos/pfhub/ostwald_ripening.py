"""PFHub's benchmark 2b: Ostwald ripening, with a conserved solute and four kinds of grain."""

import sys
from itertools import permutations
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

import numpy as np
from _common import command_line
from _grains import draw_grains
from _report import TIMES, report
from dolfinx import fem
from spinodal import ripples
from ufl import dx, grad, inner

import fem_eop as eop


def seeds(i, x, y):
    """The initial values of the i-th order parameter."""
    first = np.cos(0.01 * i * x - 4) * np.cos((0.007 + 0.01 * i) * y)
    second = np.cos((0.11 + 0.01 * i) * x) * np.cos((0.11 + 0.01 * i) * y)
    third = np.cos((0.046 + 0.001 * i) * x + (0.0405 + 0.001 * i) * y)
    third *= np.cos((0.031 + 0.001 * i) * x - (0.004 + 0.001 * i) * y)
    return 0.1 * (first + second + 1.5 * third**2) ** 2


options = command_line(__doc__, "pfhub_2b")
folder = options.output
cells, tolerance, end = (24, 1e-3, 1) if options.quick else (64, 3e-4, 1000)

space = fem.functionspace(eop.box((0, 0), (200, 200), cells=(cells, cells)), ("Lagrange", 4))
c = fem.Function(space, name="c")
c.interpolate(lambda x: 0.5 + 0.05 * ripples(x))
etas = [fem.Function(space, name=f"eta{i}") for i in (1, 2, 3, 4)]
for i, eta in enumerate(etas, start=1):
    eta.interpolate(lambda x, i=i: seeds(i, x[0], x[1]))
fields = [c, *etas]

h = sum(eta**3 * (6 * eta**2 - 15 * eta + 10) for eta in etas)
wells = sum(eta**2 * (1 - eta) ** 2 for eta in etas)
overlap = sum(a**2 * b**2 for a, b in permutations(etas, 2))
bulk = 2 * (c - 0.3) ** 2 * (1 - h) + 2 * (0.7 - c) ** 2 * h + wells + 5 * overlap
energy = (bulk + 1.5 * sum(inner(grad(u), grad(u)) for u in fields)) * dx
flow = eop.GradientFlow(energy, fields, mobility=5, conserved=[u is c for u in fields])

stepper = eop.Stepper(flow, dt=0.001, tolerance=tolerance)
frames = [t for t in TIMES if t < end]
history = stepper.run(end, times=frames, output=folder, overwrite=options.overwrite)

eop.plot_field(c, folder / "field.png", title=f"PFHub 2b, t = {end}", overwrite=True)
draw_grains(folder, [eta.name for eta in etas], sorted({min(20, end), end}))
report("2b", history, folder)
