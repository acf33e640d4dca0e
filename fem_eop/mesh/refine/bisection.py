"""Meshes of simplices, made from a coarsest one by halving longest edges.

Where a cell is cut depends on that cell alone. So each cell of the coarsest mesh is the root of one
binary tree, and two cells of any two such meshes are either apart, or one holds the other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A key has the root in its high bits, and then a bit for each halving.
_KEY_BITS, _MOST_DEPTH = 62, 48


class Leaves(NamedTuple):
    """Cells of the trees. The keys within a cell run from its own to `ends`.

    Attributes:
        depths: How often each was halved.
        corners: For each vertex, its barycentric coordinates in the root.
        nodes: The numbers of the vertices, and `vertices` those once periodic sides are glued.
        lengths: The squared distances between the vertices.
    """

    keys: np.ndarray
    ends: np.ndarray
    depths: np.ndarray
    corners: np.ndarray
    nodes: np.ndarray
    vertices: np.ndarray
    lengths: np.ndarray

    def rows(self, which: np.ndarray) -> "Leaves":
        return Leaves(*(column[which] for column in self))

    def overlapping(self, others: "Leaves") -> tuple[np.ndarray, np.ndarray]:
        """For each of `others`, the range of these sorted leaves that it overlaps."""
        first = np.searchsorted(self.keys, others.keys, side="right") - 1
        return first, np.searchsorted(self.keys, others.ends)


type Rule = Callable[[Leaves], np.ndarray]


def most_depth(roots: int) -> int:
    """The halvings for which a key has room."""
    return min(_KEY_BITS - roots.bit_length(), _MOST_DEPTH)


def roots_of(nodes: np.ndarray, vertices: np.ndarray, lengths: np.ndarray) -> Leaves:
    """The coarsest mesh. An edge must have the very same length in all its cells."""
    count, width = nodes.shape
    keys = np.arange(count + 1) << most_depth(count)
    corners = np.tile(np.eye(width), (count, 1, 1))
    return Leaves(keys[:-1], keys[1:], np.zeros(count, int), corners, nodes, vertices, lengths)


class _Middles:
    """Numbers the middles of edges, after the vertices that there are."""

    def __init__(self, count: int) -> None:
        # A last edge beyond all others ends every search.
        self._edges = np.array([2**62])
        self._numbers = np.zeros(1, int)
        self.count = count

    def has(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        edges = _edges(first, second)
        return self._edges[np.searchsorted(self._edges, edges)] == edges

    def add(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        edges = _edges(first, second)
        new = np.unique(edges[~self.has(first, second)])
        places = np.searchsorted(self._edges, new)
        self._edges = np.insert(self._edges, places, new)
        self._numbers = np.insert(self._numbers, places, self.count + np.arange(len(new)))
        self.count += len(new)
        return self._numbers[np.searchsorted(self._edges, edges)]


class Refiner:
    """Refines one mesh, which is conforming after each call. It stops beyond `most` cells."""

    def __init__(self, roots: Leaves, most: float) -> None:
        self.leaves, self._most = roots, most
        self._middles = [_Middles(int(x.max()) + 1) for x in (roots.nodes, roots.vertices)]
        self._pairs = np.triu_indices(roots.nodes.shape[1], 1)

    def refine(self, is_too_large: Rule) -> None:
        """Halve the cells that the rule picks until it picks none, and those that then must be."""
        parts = []
        waiting = self.leaves
        count = len(self.leaves.keys)
        while len(waiting.keys):
            # All that the rule wants comes first, so that few rounds look at all cells.
            while (picked := is_too_large(waiting) | self._hangs(waiting)).any():
                parts.append(waiting.rows(~picked))
                waiting = self._halves(waiting.rows(picked))
                if (count := count + len(waiting.keys) // 2) > self._most:
                    raise MemoryError(count)
            whole = _joined([*parts, waiting])
            hangs = self._hangs(whole)
            parts, waiting = [whole.rows(~hangs)], whole.rows(hangs)
        self.leaves = parts[0].rows(np.argsort(parts[0].keys))

    def around(self, cells: np.ndarray) -> Rule:
        """What tells the cells that touch these, however they are refined later."""
        marks = np.zeros(self._middles[1].count + 1, bool)
        marks[self.leaves.vertices[cells]] = True
        return lambda leaves: marks.take(leaves.vertices, mode="clip").any(axis=1)

    def _hangs(self, leaves: Leaves) -> np.ndarray:
        return self._middles[1].has(*(leaves.vertices[:, x] for x in self._pairs)).any(axis=1)

    def _halves(self, cells: Leaves) -> Leaves:
        count, width = cells.nodes.shape
        rows = np.arange(len(cells.keys))
        if np.any(cells.ends - cells.keys < 2):
            raise OverflowError
        a, b = np.divmod(cells.lengths.reshape(count, -1).argmax(axis=1), width)
        # By Apollonius, from the lengths in each face alone: its two cells agree to the last bit.
        reach = (cells.lengths[rows, a] + cells.lengths[rows, b]) / 2
        reach -= cells.lengths[rows, a, b][:, None] / 4
        centre = (cells.corners[rows, a] + cells.corners[rows, b]) / 2
        key = (cells.keys + cells.ends) // 2
        pairs = zip(self._middles, (cells.nodes, cells.vertices), strict=True)
        node, vertex = (middles.add(x[rows, a], x[rows, b]) for middles, x in pairs)
        halves = _joined([cells._replace(ends=key), cells._replace(keys=key)])
        halves.depths[:] += 1
        for at, moved in ((rows, b), (rows + count, a)):
            halves.corners[at, moved], halves.nodes[at, moved] = centre, node
            halves.vertices[at, moved] = vertex
            halves.lengths[at, moved] = halves.lengths[at, :, moved] = reach
            halves.lengths[at, moved, moved] = 0
        return halves


def _edges(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.minimum(first, second) << 31 | np.maximum(first, second)


def _joined(parts: list[Leaves]) -> Leaves:
    return Leaves(*map(np.concatenate, zip(*parts, strict=True)))
