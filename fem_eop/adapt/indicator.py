"""How well each cell resolves a field: the RMS gap to the nearest polynomial of one degree less."""

from math import comb

import basix
import numpy as np
from dolfinx import fem

from fem_eop._parallel import lasting_copy
from fem_eop.io.elements import basis_at
from fem_eop.mesh.cells import owned_cells
from fem_eop.native.arrays import gathered

# A field that varies by less than this share of its size counts as uniform.
UNIFORM = 1e-5


class Indicator:
    """Measures rows of values on one space."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        element, mesh = space.element.basix_element, space.mesh
        self._comm, self._dofs = lasting_copy(mesh.comm), space.dofmap.list[: owned_cells(mesh)]
        self.degree, cell, dimension = element.degree, element.cell_type, mesh.topology.dim
        points, weights = basix.make_quadrature(cell, 2 * self.degree)
        modes = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, self.degree, points)
        # They are orthonormal, and those of the highest degree come last.
        highest = modes[comb(self.degree - 1 + dimension, dimension) :]
        self._highest = np.ascontiguousarray(
            (highest * weights @ basis_at(element, points)).T / weights.sum() ** 0.5
        )

    def ranges(self, rows: np.ndarray) -> np.ndarray:
        """That of each row, with a floor."""
        own = [(-rows).max(axis=1, initial=-np.inf), rows.max(axis=1, initial=-np.inf)]
        extremes = np.max(self._comm.allgather(own), axis=0)
        return np.maximum(extremes.sum(axis=0), UNIFORM * np.abs(extremes).max(axis=0))

    def by_cell(self, rows: np.ndarray) -> np.ndarray:
        """The values by row, node and owned cell."""
        return rows.take(self._dofs.T, axis=1)

    def __call__(self, rows: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        """For each owned cell, the largest gap over its row's range."""
        squares = np.zeros(len(self._dofs))
        for row, size in zip(rows, ranges, strict=True):
            if size > 0:
                gaps = gathered(row, self._dofs) @ (self._highest / size)
                np.maximum(squares, np.einsum("ij,ij->i", gaps, gaps), out=squares)
        return np.sqrt(squares)
