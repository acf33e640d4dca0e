"""Units for the unknowns, in which a residual's norm means the same for every problem."""

import numpy as np

from fem_eop.discrete.space.blocks import MU, NU, OMEGA, PHI, Role
from fem_eop.discrete.system.system import System


def balancing_scales(system: System) -> np.ndarray:
    """A unit for each row of unknowns, in which the blocks have size 1 on one length.

    It is the longest on which a step is stiff. Tolerances then mean the same in any units.
    """
    space, blocks = system.space, system.space.blocks
    eigenvalues = space.largest_eigenvalue * np.geomspace(1e-14, 1, 300)

    def size(row: Role, column: Role, field: int) -> np.ndarray:
        value, *slopes = np.abs(system.means[blocks.row(row, field), blocks.row(column, field)])
        return value + np.mean(slopes) * eigenvalues

    scales = []
    for field in range(space.fields):
        mobility, stiffness = size(PHI, MU, field), size(MU, PHI, field)
        if (OMEGA, field) in blocks:
            stiffness = stiffness + size(NU, OMEGA, field) * eigenvalues**2
        product = mobility * stiffness
        at = min(int(np.searchsorted(product, 1 + product[0])), len(product) - 1)
        mu = 1 / mobility[at] if mobility[at] > 0 else stiffness[at] or 1
        scales.append({PHI: 1, MU: mu, OMEGA: eigenvalues[at], NU: mu / eigenvalues[at]})
    # Fields in different units weigh alike by the energy that an error in each would hold.
    units = [np.sqrt(scales[0][MU] / each[MU]) for each in scales]
    return np.array([[scales[field][role] * units[field]] for role, field in blocks])
