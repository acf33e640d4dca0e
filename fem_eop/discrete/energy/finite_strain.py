"""The displacements that enter an energy through a finite strain, with F = I + ∇u."""

from itertools import product

import numpy as np

from fem_eop.discrete.energy.coupling import Coupling
from fem_eop.discrete.space.space import Space
from fem_eop.flow.derivative import SLOPES

# A strain of about this size, and a turn by this angle, tell such an energy from others.
_STRAIN, _ANGLE, _ALIKE = 0.05, 0.7, 1e-9

# For each such unknown, by its first row: its displacement, and the forces on it.
type Turning = dict[int, tuple[np.ndarray, np.ndarray]]


class FiniteStrain:
    """Only these can invert a cell, and only these rotate about their displaced positions."""

    def __init__(self, space: Space, coupling: Coupling) -> None:
        self._space, self._coupling = space, coupling
        self._found: list[range] = []

    def find(self, u: np.ndarray) -> None:
        """They are those whose density does not change when F is turned."""
        space, count = self._space, self._space.symbols.dimension
        vectors = [
            x for x in space.symbols.unknowns if not x.is_global and len(x.rows) == count > 1
        ]
        deformed = np.eye(count) + _STRAIN * np.random.default_rng(0).normal(size=(count, count))
        turn = np.eye(count)
        if vectors:
            turn[:2, :2] = [[np.cos(_ANGLE), -np.sin(_ANGLE)], [np.sin(_ANGLE), np.cos(_ANGLE)]]
        self._found = []
        for unknown in vectors:
            rest, strained, turned = (
                self._densities(u, unknown.rows, F - np.eye(count))
                for F in (np.eye(count), deformed, turn @ deformed)
            )
            changes = [np.abs(x - strained).max(initial=0) for x in (turned, rest)]
            by_turning, by_straining = space.layout.max(np.nan_to_num(changes, nan=np.inf))
            if by_turning < _ALIKE * by_straining < np.inf:
                self._found.append(unknown.rows)

    def inverts(self, u: np.ndarray) -> bool:
        """Whether det F is not positive at a quadrature point of this rank."""
        points, rows = self._space.bulk, u[self._coupling.rows]
        for own in self._found:
            F = [[points.sample(axis, row) for axis in SLOPES[: len(own)]] for row in rows[own]]
            if np.any(np.linalg.det(np.moveaxis(np.array(F), -1, 0) + np.eye(len(own))) <= 0):
                return True
        return False

    def turning(self, u: np.ndarray, forces: np.ndarray) -> Turning:
        """What `FreeMotions` needs to find their rotations."""
        return {own.start: (u[self._coupling.rows][own], forces[own]) for own in self._found}

    def _densities(self, u: np.ndarray, rows: range, gradient: np.ndarray) -> np.ndarray:
        """Those of the state `u`, but with this uniform gradient of one unknown."""
        first, found = self._coupling.rows.start + rows.start, []
        pairs = product(range(len(rows)), repeat=2)
        given = {(first + i, SLOPES[j]): gradient[i, j] for i, j in pairs}
        for function in self._coupling.densities:
            sampled = zip(function.slots, function.sample(u), strict=True)
            jets = [0 * jet + given[slot] if slot in given else jet for slot, jet in sampled]
            found.append(np.ravel(function(jets)[0]))
        return np.concatenate(found)
