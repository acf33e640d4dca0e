"""One crystal grows from a smooth seed: a small test of the model, which is not in the paper.

It takes the paper's CN scheme, at ten times the paper's step unless --full is given.
"""

from dataclasses import replace

import crystallites
import figures
import numpy as np
from command_line import Size, main
from experiment import IEQ_AND_EOP, Problem, compare


def seed(points):
    x, y = points[:2] - 50
    envelope = np.exp(-(((x**2 + y**2) / 225) ** 2))
    return crystallites.LIQUID + envelope * crystallites.lattice(x, y)


PROBLEM = Problem(
    (0, 100),
    lambda phi: phi.interpolate(seed),
    crystallites.model,
    table="crystal_seed",
)


def compute(folder, size):
    compare(folder, size, PROBLEM, IEQ_AND_EOP)


def draw(folder):
    figures.fields(folder, "EOP-CN", cmap="viridis")
    figures.curves(folder, figures.energy, figures.ratio, figures.mass, figures.phi_error)


QUICK = Size(cells=32, dt=0.1, times=(0, 10), tolerance=1e-5, finer=False, samples=3)
DEFAULT = Size(cells=32, dt=0.1, times=(0, 100, 200))

if __name__ == "__main__":
    main(__doc__, compute, draw, quick=QUICK, default=DEFAULT, full=replace(DEFAULT, dt=0.01))
