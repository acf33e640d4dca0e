"""Epitaxy without slope selection: the isolines of the film, its energy and its roughness.

The paper's CN runs lose their stability, and say so with a ConsistencyWarning. BDF2 at the same
step is run beside them.
"""

import figures
import numpy as np
import ufl
from command_line import Size, main
from experiment import IEQ_AND_EOP, Problem, compare

import fem_eop as eop

C0 = 1


def ripples(x):
    return 0.1 * (np.sin(3 * x[0]) * np.sin(3 * x[1]) + np.cos(5 * x[0]) * np.cos(5 * x[1]))


def model(phi):
    flow = eop.molecular_beam_epitaxy(phi, epsilon=0.1, mobility=0.5, C0=C0)
    return flow, ufl.sqrt(ufl.ln(1 + ufl.inner(ufl.grad(phi), ufl.grad(phi))) + C0)


PROBLEM = Problem(
    (-np.pi, np.pi),
    lambda phi: phi.interpolate(ripples),
    model,
    table="epitaxy",
)


def compute(folder, size):
    compare(folder, size, PROBLEM, IEQ_AND_EOP | {"EOP-BDF2": {"scheme": "bdf2"}})


def draw(folder):
    for run in ("EOP-CN", "EOP-BDF2", "reference"):
        figures.fields(folder, run, isolines=True)
    quantities = figures.energy, figures.original_energy, figures.ratio, figures.roughness
    figures.curves(folder, *quantities, log_time=True)


QUICK = Size(cells=32, dt=0.01, times=(0.5, 1), tolerance=1e-6, finer=False, samples=3)
FULL = Size(cells=32, dt=0.01, times=(1, 10, 45, 50))

if __name__ == "__main__":
    main(__doc__, compute, draw, quick=QUICK, default=FULL, full=FULL)
