"""The geometry of bounds and linear constraints, at all nodes at once. Nothing here communicates.

Arrays have a row for each field and a column for each node.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

# A normal has vanished if no more than this share of it is left.
_VANISHED = 1e-7
# Only constraints that share a field and meet a bound need more than two.
_SWEEPS = 200


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The scalar product at each node."""
    return np.einsum("kn,kn->n", first, second)


def orthonormal(normals: np.ndarray, *offsets: np.ndarray) -> list[np.ndarray]:
    """Gram-Schmidt at each node, with the same combinations of each of `offsets`.

    A normal that depends on those before it becomes 0.
    """
    units, *others = result = [np.array(each, float) for each in (normals, *offsets)]
    for j, unit in enumerate(units):
        before = dot(unit, unit)
        for i in range(j):
            share = dot(unit, units[i])
            for each in result:
                each[j] -= share * each[i]
        left = dot(unit, unit) if j else before
        inverse = 1 / np.sqrt(np.where(left > _VANISHED**2 * before, left, np.inf))
        for each in (units, *others):
            each[j] *= inverse
    return result


@dataclass(frozen=True)
class Polytope:
    """The x with `low` ≤ x ≤ `high`, and (normal, x) = offset for each of the `normals`.

    Those are orthonormal.
    """

    low: np.ndarray
    high: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray

    def seen_from(self, origin: np.ndarray, scale: float) -> "Polytope":
        """That of `scale`·(x − `origin`)."""
        offsets = self.offsets - np.einsum("jkn,kn->jn", self.normals, origin)
        low, high = (scale * (bound - origin) for bound in (self.low, self.high))
        return Polytope(low, high, self.normals, scale * offsets)

    def pinned(self, where: np.ndarray, values: np.ndarray) -> "Polytope":
        """With these entries held at `values`."""
        low, high = (np.where(where, values, bound) for bound in (self.low, self.high))
        return replace(self, low=low, high=high)

    def widened(self, where: np.ndarray, low: float, high: float) -> "Polytope":
        """With bounds that reach at least so far in these entries."""
        lower, upper = np.minimum(self.low, low), np.maximum(self.high, high)
        return replace(
            self, low=np.where(where, lower, self.low), high=np.where(where, upper, self.high)
        )

    def clipped(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, self.low), self.high)

    def touches(self, x: np.ndarray) -> np.ndarray:
        """Which entries are at a bound, or beyond it."""
        return (x <= self.low) | (x >= self.high)

    def nearest(self, point: np.ndarray) -> np.ndarray:
        """Its point that is nearest to `point`. Where it is empty, the bounds come first."""
        if not len(self.normals):
            return self.clipped(point)
        # Ascent in the multipliers of the constraints, one at a time.
        shifts, x = np.zeros(self.offsets.shape), point
        for _ in range(_SWEEPS):
            earlier = x
            for j, (normal, offset) in enumerate(zip(self.normals, self.offsets, strict=True)):
                point = point - shifts[j] * normal
                x, shifts[j] = self._on_plane(point, normal, offset)
                point = point + shifts[j] * normal
            if len(shifts) == 1 or np.allclose(x, earlier, rtol=1e-14, atol=1e-300):
                break
        return x

    def _on_plane(
        self, point: np.ndarray, normal: np.ndarray, offset: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nearest point under one constraint, and its multiplier (Bitran and Hax, 1981).

        Of the entries that a projection puts out of bounds, those on the heavier side stay there.
        """
        x, free, shift = point, normal, np.zeros(len(offset))
        while True:
            size = dot(free, free)
            more = (offset - dot(normal, x)) / np.where(size > _VANISHED**2, size, np.inf)
            x, shift = x + more * free, shift + more
            inside = self.clipped(x)
            excess = free * (inside - x)
            stays = (excess != 0) & (excess * excess.sum(axis=0) >= 0)
            if not stays.any():
                return inside, shift
            x, free = np.where(stays, inside, x), free * ~stays


@dataclass(frozen=True)
class Face:
    """The directions in which the fields cannot move, and how far they must go along those.

    Attributes:
        held: The entries at a bound.
        normals: Those of the constraints, orthonormal among the entries that are free.
        target: A point on it.
        reaction: About the r that keeps the fields there, as an assembled dual, if known.
    """

    held: np.ndarray
    normals: np.ndarray
    target: np.ndarray
    reaction: np.ndarray | None = None

    @staticmethod
    def at(polytope: Polytope, point: np.ndarray, fixed: np.ndarray) -> "Face":
        """That on which `point` lies. The entries that are `fixed` are no part of it."""
        held = polytope.touches(point) & ~fixed
        return Face(held, orthonormal(polytope.normals * ~(held | fixed))[0], point)

    def at_rest(self) -> "Face":
        return Face(self.held, self.normals, np.broadcast_to(0.0, self.held.shape))

    def across(self, x: np.ndarray) -> np.ndarray:
        """Nx, the part of x that leaves it. x may lack the ghosts."""
        nodes = x.shape[1]
        result = x * self.held[:, :nodes]
        for normal in self.normals[..., :nodes]:
            result += normal * dot(normal, x)
        return result

    def along(self, x: np.ndarray) -> np.ndarray:
        """x − Nx."""
        return x - self.across(x)

    def onto(self, x: np.ndarray) -> np.ndarray:
        """Its point that is nearest to x."""
        return np.where(self.held, self.target, x + self.across(self.target - x))

    @cached_property
    def matrix(self) -> dict[tuple[int, int], np.ndarray]:
        """The entries of N that are not 0 on this rank, and its diagonal."""
        entries = {(k, k): held.astype(float) for k, held in enumerate(self.held)}
        for normal in self.normals:
            rows = np.flatnonzero(normal.any(axis=1)).tolist()
            for a, b in ((a, b) for a in rows for b in rows):
                entries[a, b] = entries.get((a, b), 0) + normal[a] * normal[b]
        return entries
