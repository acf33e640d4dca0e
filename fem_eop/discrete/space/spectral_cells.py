"""Derivatives on spectral elements without a matrix, by the kernels of `native/cells.c`."""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np

from fem_eop._parallel import anywhere
from fem_eop.discrete.space.matrix_free import DirectCells
from fem_eop.flow.derivative import Derivative
from fem_eop.native.library import bound, doubles, sized

_ALIGNED, _AFFINE, _CURVED = range(3)
# As a share of a cell's size, and of its distance from the origin.
_ROUNDING, _POSITION_ROUNDING = 1e-14, 1e-15


def line_derivative(points: np.ndarray, table: np.ndarray) -> np.ndarray | None:
    """The matrix that differentiates along a line of the points, or None if they form no grid.

    `table` has the values and the reference derivatives of a basis with a node on each point.
    """
    dimension = points.shape[1]
    count = round(len(points) ** (1 / dimension))
    line = points[:count, -1]
    grid = np.stack(np.meshgrid(*[line] * dimension, indexing="ij"), axis=-1)
    if table.shape[1:] != (count**dimension,) * 2 or not np.allclose(grid.reshape(-1), points.flat):
        return None
    last = table[-1][:, table[0].argmax(axis=1)]
    matrix = last[:count, :count]
    is_product = np.allclose(last, np.kron(np.eye(count ** (dimension - 1)), matrix))
    return doubles(matrix) if is_product else None


class TensorCells(DirectCells):
    """Some cells of a mesh with as many coordinates as dimensions."""

    def __init__(
        self,
        mesh: Any,
        cells: np.ndarray,
        nodes: np.ndarray,
        derivative: np.ndarray,
        weights: np.ndarray,
        all_weights: np.ndarray,
        is_weighted: bool,
        dofs: int,
        inverse_jacobians: Callable[[], np.ndarray],
    ) -> None:
        """`weights` are the reference cell's. All ranks call `inverse_jacobians`, or none."""
        dimension, self._dofs, self._points = mesh.topology.dim, dofs, len(nodes)
        self.source = (
            "cells",
            f"-DDIM={dimension}",
            f"-DN={len(derivative)}",
            "-ffp-contract=fast",
        )
        jacobians = _constant_jacobians(mesh, cells)
        self.sizes: np.ndarray | None = None
        if anywhere(mesh.comm, jacobians is None):
            kind, inverse = _CURVED, inverse_jacobians()
        else:
            assert jacobians is not None
            kind = _AFFINE if (jacobians * (1 - np.eye(dimension))).any() else _ALIGNED
            inverse, self.sizes = np.linalg.inv(jacobians), np.abs(np.linalg.det(jacobians))
        self._cells = bound(len(cells), nodes, derivative, kind, doubles(inverse))
        self._all_weights = all_weights if is_weighted or self.sizes is None else None
        self._weights, self._lines = doubles(weights), None
        if kind == _ALIGNED:
            line = weights.reshape(len(derivative), -1).sum(axis=1)
            self._lines = bound(derivative.T * line @ derivative, line, self.sizes)

    def add_square(
        self,
        kind: Derivative,
        weighted: np.ndarray | None,
        factor: float,
        field: np.ndarray,
        dual: np.ndarray,
    ) -> None:
        """Add `factor` ∫ h ∇u·∇v, given h times the weights, or None for h = 1."""
        weighted = self._all_weights if weighted is None else weighted
        given = float(factor), sized(field, self._dofs), dual
        if weighted is not None:
            self._call("stiffness", sized(weighted, self._points), None, *given)
        elif self._lines:
            self._call("laplacian", *self._lines, *given)
        else:
            self._call("stiffness", self._weights, self.sizes, *given)

    def diagonal(
        self, pairs: list[tuple[Derivative, Derivative]], weighted: np.ndarray
    ) -> np.ndarray:
        """That of the matrix of ∫ h ∂u ∂v, summed over these pairs of axes."""
        dual = np.zeros(self._dofs)
        for test, trial in pairs:
            self._call("diagonal", test.axis, trial.axis, sized(weighted, self._points), dual)
        return dual


def _constant_jacobians(mesh: Any, cells: np.ndarray) -> np.ndarray | None:
    """One for each cell, if all are parallelepipeds."""
    dimension, corners = mesh.topology.dim, mesh.geometry.dofmaps[0][cells]
    if corners.shape[1] != 2**dimension:
        return None
    x = mesh.geometry.x[:, :dimension][corners]
    edges = x[:, [1, 2, 4][:dimension]] - x[:, :1]
    misfit = x[:, :1] + basix.geometry(mesh.basix_cell()) @ edges - x
    allowed = _ROUNDING * np.abs(edges).max(axis=1) + _POSITION_ROUNDING * np.abs(x).max(axis=1)
    return edges.mT if np.all(np.abs(misfit) <= allowed[:, None]) else None
