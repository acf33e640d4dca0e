"""A unit square of triangles, with a notch from the middle of its left side to its centre."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx.mesh import create_mesh

# So many squares along a side, and the notch's opening at the side.
CELLS, OPENING = 8, 5e-5


def notched_square():
    column, row = np.divmod(np.arange((CELLS + 1) ** 2), CELLS + 1)
    points = np.column_stack([column, row]) / CELLS
    first = np.flatnonzero((column < CELLS) & (row < CELLS))
    squares = first[:, None] + [0, CELLS + 1, 1, CELLS + 2]

    # The squares above the notch get points of their own on it.
    lip, upper = np.flatnonzero((2 * row == CELLS) & (2 * column < CELLS)), np.arange(len(points))
    upper[lip] = len(points) + np.arange(len(lip))
    is_above = 2 * row[first] >= CELLS
    squares[is_above] = upper[squares[is_above]]
    points = np.vstack([points, points[lip] + np.outer(1 - 2 * points[lip, 0], [0, OPENING])])

    # The diagonals alternate, so that the mesh favours neither side of the notch.
    is_even = ((column + row)[first] % 2 == 0)[:, None]
    halves = zip(([0, 1, 3], [0, 2, 3]), ([0, 1, 2], [1, 2, 3]), strict=True)
    cells = np.vstack([np.where(is_even, squares[:, a], squares[:, b]) for a, b in halves])
    share = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return create_mesh(MPI.COMM_WORLD, cells[share], element, points[share])
