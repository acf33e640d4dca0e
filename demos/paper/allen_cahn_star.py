"""Allen-Cahn, case B: a star shrinks. IEQ, REQ and EOP, their energies, errors and factors."""

from functools import partial

import double_well
import figures
from command_line import Size, main
from experiment import Problem, compare

PROBLEM = Problem(
    double_well.SQUARE,
    double_well.star,
    partial(double_well.allen_cahn, mobility=0.51, C0=1),
    table="star",
)
METHODS = {
    "IEQ-CN": {"scheme": "cn", "correction": "none"},
    "REQ-CN": {"scheme": "cn", "correction": "req", "eta": 0.5},
    "EOP-CN": {"scheme": "cn", "correction": "eop"},
}


def compute(folder, size):
    compare(folder, size, PROBLEM, METHODS)


def draw(folder):
    figures.fields(folder, "reference", clim=(-1, 1))
    # With a colour scale of its own, each picture shows how CN oscillates about the wells.
    figures.fields(folder, "EOP-CN")
    figures.curves(folder, figures.energy, figures.energy_error, figures.factor, figures.phi_error)


QUICK = Size(cells=64, dt=0.01, times=(0.1, 1.5), tolerance=1e-4, finer=False, samples=3)
FULL = Size(cells=64, dt=0.01, times=(0.1, 0.5, 1.5, 5, 9, 10.5))

if __name__ == "__main__":
    main(__doc__, compute, draw, quick=QUICK, default=FULL, full=FULL)
