"""The eigenvectors of −Δ on a box, as products of those of its axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from fem_eop.discrete.space import Space
from fem_eop.solvers.axes import WeightedAxis, axis_transforms
from fem_eop.solvers.grid import Grid

# The nodes of a weighted axis, up to which its dense matrices pay.
_LONGEST_WEIGHTED = 1000
_ROUNDING = 1e-12


def eigenbasis(space: Space, grid: Grid) -> "Eigenbasis | None":
    """None if an axis is too long, or if the weight is no product of one factor for each."""
    if space.problem.weight is None:
        axes = axis_transforms(grid.widths, grid.degree, grid.periodic)
        return Eigenbasis(grid, axes) if axes else None
    if max(grid.dofs.shape) > _LONGEST_WEIGHTED:
        return None
    mass, stiffness, weighted = space.mass.matrix[1], space.stiffness.matrix[1], {}
    share = space.volume ** (1 / grid.dofs.ndim - 1)
    for axis, places in enumerate(np.indices(grid.dofs.shape)):
        # Fields that vary along this axis alone.
        spread = sparse.csr_array((np.ones(places.size), (grid.dofs.ravel(), places.ravel())))
        own = (share * (spread.T @ matrix @ spread).toarray() for matrix in (mass, stiffness))
        weighted[axis] = WeightedAxis(*own)
    basis = Eigenbasis(grid, weighted)
    probe = np.random.default_rng(0).normal(size=space.layout.size)
    return basis if np.abs(basis.solve_mass(mass @ probe) - probe).max() < _ROUNDING else None


class Eigenbasis:
    """Transforms values at the dofs.

    Attributes:
        eigenvalues: Those of each axis, shaped to broadcast. `laplacian` is their sum.
    """

    def __init__(self, grid: Grid, axes: Mapping[int, Any]) -> None:
        self._axes = list(axes.values())
        self._to_grid = grid.dofs.transpose(list(axes)).ravel()
        self._from_grid = np.argsort(self._to_grid)
        spectra = np.meshgrid(*(a.eigenvalues for a in self._axes), indexing="ij", sparse=True)
        self.eigenvalues = dict(zip(axes, spectra, strict=True))
        self.laplacian = np.sum(np.broadcast_arrays(*spectra), axis=0)
        self.laplacian.flat[0] = 0

    def solve_mass(self, dual: np.ndarray) -> np.ndarray:
        """The field of a dual, for weighted axes."""
        values = dual.take(self._to_grid)
        for axis in self._axes:
            values = values.reshape(axis.size, -1).T @ axis.inverse_mass
        return values.take(self._from_grid)

    def filtered(self, values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """`values` with each eigenvector's share multiplied by its factor."""
        values = values.take(self._to_grid)
        for axis in self._axes:
            values = axis.forward(values.reshape(axis.size, -1))
        values *= factors.reshape(values.shape)
        for axis in reversed(self._axes):
            values = axis.back(values.reshape(-1, len(axis.eigenvalues)))
        return values.take(self._from_grid)
