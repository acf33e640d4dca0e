"""Derivatives on any cells of a high degree without a matrix, by `native/dense.c`."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from fem_eop.discrete.space.matrix_free import DirectCells
from fem_eop.flow.derivative import GRADIENT, VALUE, Derivative
from fem_eop.native.arrays import scattered
from fem_eop.native.library import bound, doubles, sized


class DenseCells(DirectCells):
    """Some cells of a mesh with as many coordinates as dimensions."""

    def __init__(
        self,
        dofmap: np.ndarray,
        dofs: int,
        table: np.ndarray,
        weights: np.ndarray,
        inverses: np.ndarray,
        reference: np.ndarray | None,
    ) -> None:
        """`inverses` has the inverse Jacobians of each cell, at one point or at all.

        `reference` has the reference cell's weights, if each cell's `weights` are a multiple.
        """
        self._dofmap, self._dofs = np.ascontiguousarray(dofmap, np.int32), dofs
        self._table, self._weights, self._inverses = doubles(table), weights, doubles(inverses)
        self._points = len(weights)
        self.source = "dense", f"-DDIM={len(table) - 1}", "-ffp-contract=fast"
        self._cells = bound(
            *dofmap.shape,
            table.shape[1],
            self._dofmap,
            self._table,
            int(inverses.shape[1] > 1),
            self._inverses,
        )
        self._uniform = {} if reference is None else self._cell_matrices(reference)

    def add_square(
        self,
        kind: Derivative,
        weighted: np.ndarray | None,
        factor: float,
        field: np.ndarray,
        dual: np.ndarray,
    ) -> None:
        """Add `factor` ∫ h uv or ∫ h ∇u·∇v, given h times the weights, or None for h = 1."""
        given = float(factor), sized(field, self._dofs), dual
        if weighted is None and self._uniform:
            self._call("uniform", *self._uniform[kind], *given)
        else:
            weighted = self._weights if weighted is None else sized(weighted, len(self._weights))
            self._call("mass" if kind == VALUE else "stiffness", weighted, *given)

    def diagonal(
        self, pairs: list[tuple[Derivative, Derivative]], weighted: np.ndarray
    ) -> np.ndarray:
        """That of the matrix of ∫ h ∂u ∂v, summed over these pairs of derivatives."""
        weighted, total = weighted.reshape(-1, self._table.shape[1]), np.zeros(self._dofmap.shape)
        for test, trial in pairs:
            for factor, table in self._by_direction(test):
                for other, its_table in self._by_direction(trial):
                    total += (weighted * factor * other) @ (table * its_table)
        return scattered(total, self._dofmap, self._dofs)

    def _by_direction(self, kind: Derivative) -> list[tuple[Any, np.ndarray]]:
        if kind == VALUE:
            return [(1.0, self._table[0])]
        return [
            (self._inverses[..., r, kind.axis], table) for r, table in enumerate(self._table[1:])
        ]

    def _cell_matrices(self, reference: np.ndarray) -> dict[Derivative, list[Any]]:
        values, slopes, inverses = self._table[0], self._table[1:], self._inverses[:, 0]
        sizes = self._weights.reshape(-1, len(reference)).sum(axis=1) / reference.sum()
        first, second = np.array([*combinations_with_replacement(range(len(slopes)), 2)]).T
        halves = slopes[first].mT * reference @ slopes[second]
        shares = (
            sizes[:, None]
            * np.where(first == second, 0.5, 1)
            * (inverses @ inverses.mT)[:, first, second]
        )
        return {
            VALUE: bound(1, doubles(values.T * reference @ values), sizes),
            GRADIENT: bound(len(first), doubles(halves + halves.mT), doubles(shares)),
        }
