"""Three crystallites grow in a supercooled liquid, and meet in grain boundaries.

The paper has no formula for its initial field, so we start from the nuclei that are customary for
this test. By default the square is half as wide as the paper's, and the run ends at t = 400.
"""

import figures
import grains
import numpy as np
from command_line import Size, main
from experiment import Problem, compare

import fem_eop as eop

LIQUID, AMPLITUDE, WAVE_NUMBER = 0.285, 0.446, 0.66
# Centres in the paper's square, [0, 800]², and the angles of the lattices.
NUCLEI = [((350, 400), -np.pi / 4), ((200, 200), 0), ((600, 300), np.pi / 4)]
NUCLEUS_SIDE = 40


def lattice(x, y):
    """One mode of a triangular lattice."""
    kx, ky = WAVE_NUMBER * x, WAVE_NUMBER * y / np.sqrt(3)
    return AMPLITUDE * (np.cos(ky) * np.cos(kx) - np.cos(2 * ky) / 2)


def nuclei(points, side):
    values = np.full(points.shape[1], LIQUID)
    for centre, angle in NUCLEI:
        x, y = points[:2] - np.array(centre)[:, None] * side / 800
        cos, sin = np.cos(angle), np.sin(angle)
        inside = np.maximum(abs(x), abs(y)) < NUCLEUS_SIDE / 2
        values += inside * lattice(cos * x + sin * y, cos * y - sin * x)
    return values


def model(phi):
    # The paper's Q. Left to itself, the library subtracts ε from it, which makes L non-negative.
    Q = phi**2
    return eop.phase_field_crystal(phi, epsilon=0.25, beta=1, auxiliaries=[(1 / 4, Q)]), Q


def compute(folder, size):
    side = SIDES[size.times]
    problem = Problem((0, side), lambda phi: phi.interpolate(lambda x: nuclei(x, side)), model)
    # The paper takes CN at τ = 0.01. At our longer step, CN would not damp the nuclei's edges.
    compare(folder, size, problem, {"IEQ-BDF2": {"correction": "none"}, "EOP-BDF2": {}})


def draw(folder):
    grains.maps(folder, "EOP-BDF2")
    grains.boundary(folder, "EOP-BDF2", np.mean([NUCLEI[0][0], NUCLEI[1][0]], axis=0) / 800)
    figures.curves(folder, figures.energy, figures.ratio, figures.mass)


QUICK = Size(cells=36, dt=1, times=(0, 10, 20), tolerance=None, samples=4)
DEFAULT = Size(cells=96, dt=1, times=(0, 50, 100, 200, 300, 400), tolerance=1e-5, samples=10)
FULL = Size(cells=192, dt=1, times=(0, 200, 400, 600, 800, 1500), tolerance=None, samples=15)
SIDES = {QUICK.times: 150, DEFAULT.times: 400, FULL.times: 800}

if __name__ == "__main__":
    main(__doc__, compute, draw, quick=QUICK, default=DEFAULT, full=FULL)
