"""Cahn-Hilliard, case C: an ellipse absorbs a circle. The interfaces, the energies and the mass.

We take the paper's lengths for the ellipse's half-widths in x and y, and φ = −1 inside both shapes.
"""

from functools import partial

import double_well
import figures
import numpy as np
from command_line import Size, main
from experiment import IEQ_AND_EOP, Problem, compare
from scipy.spatial import KDTree


def signed_distance(x, centre, semi_axes):
    """To an ellipse, for which there is no formula: take the nearest of many points on it."""
    angles = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    outline = semi_axes * np.column_stack([np.cos(angles), np.sin(angles)])
    points = x[:2].T - centre
    # Further away the profile is flat to rounding, and the search is slow.
    distance, _ = KDTree(outline).query(points, distance_upper_bound=30 * double_well.EPSILON)
    return np.where(np.linalg.norm(points / semi_axes, axis=1) < 1, -distance, distance)


def ellipse_and_circle(x):
    ellipse = signed_distance(x, (-0.1, -0.1), np.sqrt(2) / np.array([5, 10]))
    circle = np.hypot(x[0] - 0.25, x[1] - 0.25) - 0.1
    return double_well.profile(np.minimum(ellipse, circle))


PROBLEM = Problem(
    double_well.SQUARE,
    lambda phi: phi.interpolate(ellipse_and_circle),
    partial(double_well.cahn_hilliard, mobility=1),
    table="ellipse",
)


def compute(folder, size):
    compare(folder, size, PROBLEM, IEQ_AND_EOP)


def draw(folder):
    figures.fields(folder, "EOP-CN", cmap="Greys_r", interfaces=("reference", *IEQ_AND_EOP))
    figures.curves(folder, figures.energy, figures.energy_error, figures.mass, figures.phi_error)


QUICK = Size(cells=32, dt=1e-4, times=(0.02,), tolerance=1e-5, finer=False, samples=3)
FULL = Size(cells=32, dt=1e-4, times=(0.02, 0.3, 1))

if __name__ == "__main__":
    main(__doc__, compute, draw, quick=QUICK, default=FULL, full=FULL)
