"""Walls that no eigenbasis fits: those where φ has a value but μ has none, or the reverse.

In the modes of a box without them, each wall adds one unknown for each wave along it: a reaction r
in μ where φ is held, or a source f where μ is. With the symbols G, K and σ of `mean_system.py`,

    σy = ρ − Gr + f,    y = 0 on φ's walls,    Ky + r = b on μ's.

The waves of one axis's walls do not couple. Walls that meet at an edge need an iteration.
"""

from itertools import product
from math import prod
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_eop.petsc.krylov import Effort, Krylov
from fem_eop.petsc.options import Options
from fem_eop.solvers.box.eigenbasis import Eigenbasis
from fem_eop.solvers.box.grid import Side

# For walls that meet, by the size of a float: a little above its rounding.
_RTOL = {4: 1e-6, 8: 1e-12}
_GMRES = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 100, "ksp_gmres_restart": 100}


class Wall:
    """One side. Its arrays have an entry for each wave along it, and are whole on all ranks."""

    def __init__(self, basis: Eigenbasis, side: Side, holds_phi: bool) -> None:
        self.holds_phi, self._comm = holds_phi, basis.grid.slabs.comm
        self.place = place = basis.order.index(side[0])
        self.trace = basis.trace(side)[basis.shares[place]]
        self.shape = (*basis.whole[:place], 1, *basis.whole[place + 1 :])
        self._own = (*basis.shares[:place], slice(1), *basis.shares[place + 1 :])
        self._across = self.trace.reshape(-1, *[1] * (len(self.shape) - place - 1))

    def values(self, modes: np.ndarray, trace: np.ndarray | None = None) -> np.ndarray:
        """Those of a field on this wall."""
        vector, shape = (self.trace if trace is None else trace).astype(modes.dtype), modes.shape
        before, after = prod(shape[: self.place]), prod(shape[self.place + 1 :])
        if after == 1:
            own = modes.reshape(before, len(vector)) @ vector
        else:
            own = vector @ modes.reshape(before, len(vector), after)
        result = np.zeros(self.shape)
        result[self._own] = own.reshape(result[self._own].shape)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, result)
        return result

    def spread(self, values: np.ndarray, dtype: Any) -> np.ndarray:
        """The transpose of `values`: the modes of a field that is 0 off this wall."""
        return values[self._own].astype(dtype) * self._across.astype(dtype)


def corner_solver(walls: list[Wall], options: Options) -> Krylov | None:
    """For walls that meet. All ranks take the same steps with it, on the same numbers."""
    if len({wall.place for wall in walls}) < 2:
        return None
    size = sum(prod(wall.shape) for wall in walls)
    return Krylov(MPI.COMM_SELF, size, 1, options.inner("walls_"), _GMRES)


class Reactions:
    """Solves for r and f, given G, K and 1/σ."""

    def __init__(
        self,
        walls: list[Wall],
        corners: Krylov | None,
        ease: Any,
        stiffness: Any,
        inverse: np.ndarray,
    ) -> None:
        self._corners = corners
        self._walls, self._stiffness, self._inverse = walls, stiffness, inverse
        self._yielding = ease * inverse
        self._has_sources = not all(wall.holds_phi for wall in walls)
        # By axis: its walls, and for each wave the inverse of their effects on each other.
        self._axes: list[tuple[list[int], list[list[np.ndarray]]]] = []
        for place in sorted({wall.place for wall in walls}):
            own = [k for k, wall in enumerate(walls) if wall.place == place]
            effects = [self._effect(walls[i], walls[j]) for i, j in product(own, own)]
            self._axes.append((own, _inverted(effects)))

    def correct(self, y: np.ndarray, given: list[np.ndarray | float]) -> np.ndarray | float:
        """Turn ρ/σ into y, in place, and give r. `given` has the values of y or b on each wall."""
        missing = [a - b for a, b in zip(given, self._on_walls(y, 0.0), strict=True)]
        unknowns = self._by_axis(missing)
        if self._corners:
            unknowns = self._iterated(self._corners, unknowns, y.dtype)
        change, reaction = self._caused(unknowns, y.dtype)
        y += change
        return reaction

    def _effect(self, on: Wall, of: Wall) -> np.ndarray:
        y = -self._yielding if of.holds_phi else self._inverse
        seen = y if on.holds_phi else self._stiffness * y + of.holds_phi
        return on.values(seen, on.trace * of.trace)

    def _caused(self, unknowns: list[np.ndarray], dtype: Any) -> tuple[Any, Any]:
        """y and r."""
        totals: dict[bool, Any] = {}
        for wall, values in zip(self._walls, unknowns, strict=True):
            part = wall.spread(values, dtype)
            totals[wall.holds_phi] = (
                part + totals[wall.holds_phi] if wall.holds_phi in totals else part
            )
        y = -self._yielding * totals[True] if True in totals else 0.0
        return y + self._inverse * totals[False] if False in totals else y, totals.get(True, 0.0)

    def _on_walls(self, y: np.ndarray, reaction: Any) -> list[np.ndarray]:
        mu = self._stiffness * y + reaction if self._has_sources else y
        return [wall.values(y if wall.holds_phi else mu) for wall in self._walls]

    def _by_axis(self, missing: list[np.ndarray]) -> list[np.ndarray]:
        unknowns: list[Any] = list(missing)
        for own, inverse in self._axes:
            for index, row in zip(own, inverse, strict=True):
                unknowns[index] = sum(x * missing[k] for x, k in zip(row, own, strict=True))
        return unknowns

    def _iterated(self, krylov: Krylov, first: list[np.ndarray], dtype: Any) -> list[np.ndarray]:
        """NaN if that fails."""
        ends = np.cumsum([part.size for part in first])[:-1]
        # Reactions and sources have other units, so each weighs by the y that it causes.
        sizes = {True: self._yielding, False: self._inverse}
        units = np.concatenate(
            [np.abs(w.values(sizes[w.holds_phi], w.trace**2)).ravel() for w in self._walls]
        )

        def parts(flat: np.ndarray) -> list[np.ndarray]:
            pieces = np.split(flat / units, ends)
            return [x.reshape(like.shape) for x, like in zip(pieces, first, strict=True)]

        def joined(unknowns: list[np.ndarray]) -> np.ndarray:
            return units * np.concatenate(unknowns, axis=None)

        def effect(flat: np.ndarray) -> np.ndarray:
            return joined(self._by_axis(self._on_walls(*self._caused(parts(flat), dtype))))

        flat = krylov.solve(effect, joined(first), Effort(_RTOL[dtype.itemsize])).unknowns
        return parts(np.nan * units if flat is None else flat)


def _inverted(entries: list[np.ndarray]) -> list[list[np.ndarray]]:
    """Of matrices with one or two rows. A singular one gives no error, but fails the solve."""
    if len(entries) == 1:
        return [[1 / entries[0]]]
    a, b, c, d = entries
    determinant = a * d - b * c
    return [[d / determinant, -b / determinant], [-c / determinant, a / determinant]]
