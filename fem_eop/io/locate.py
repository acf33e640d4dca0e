"""Finding the cell, and the place in it, that is nearest to each of many points.

DOLFINx's own search has absolute tolerances, which fail on a mesh of nanometres, and its pull-back
raises outside a curved cell.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from fem_eop import _sizes
from fem_eop.io import elements
from fem_eop.io.exchange import bounds
from fem_eop.mesh.cells import owned_cells

REACH = 0.15  # How far outside a cell a point may lie, in diameters of that cell.
_INSIDE = 1e-11  # In the same unit.
_NEWTON_STEPS = 20


def batches(count: int) -> Iterator[slice]:
    """Parts of so many rows, small enough to bound the memory of a search."""
    step = _sizes.SEARCH_BATCH
    return (slice(start, start + step) for start in range(0, count, step))


class Search:
    """Cells of one `geometry`, whose `nodes` have the shape (cells, nodes, coordinates)."""

    def __init__(self, geometry: Any, nodes: np.ndarray) -> None:
        self._geometry, self._nodes = geometry, nodes
        lower, upper = nodes.min(axis=1), nodes.max(axis=1)
        self._diameter = np.linalg.norm(upper - lower, axis=1)
        self._lower = lower - REACH * self._diameter[:, None]
        self._upper = upper + REACH * self._diameter[:, None]

    def reaching(self, box: np.ndarray) -> np.ndarray:
        """The cells that can reach into the box between two corners."""
        return np.flatnonzero(((self._lower <= box[1]) & (box[0] <= self._upper)).all(axis=1))

    def pairs(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """In parts, the numbers of all points and cells that may be within reach of each other."""
        tree, near = KDTree(points), self.reaching(bounds(points))
        for batch in batches(len(near)):
            lower, upper = self._lower[near[batch]], self._upper[near[batch]]
            found = tree.query_ball_point((lower + upper) / 2, (upper - lower).max(1) / 2, np.inf)
            which = np.fromiter(chain.from_iterable(found), np.int64)
            yield which, np.repeat(near[batch], list(map(len, found)))

    def place(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a point and a cell in each row: the nearest reference point, and its distance."""
        reference = np.zeros((len(cells), self._geometry.points.shape[1]))
        gaps, diameter = np.zeros(len(cells)), self._diameter[cells]
        for rows in batches(len(cells)):
            nodes = (self._nodes[cells[rows]] - points[rows, None]) / diameter[rows, None, None]
            reference[rows], gaps[rows] = _nearest_to_origin(self._geometry, nodes)
        return reference, gaps * diameter

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point a cell, and its distance, which is infinite if none is within reach."""
        cell, distance = np.zeros(len(points), np.int64), np.full(len(points), np.inf)
        if not len(self._nodes):
            return cell, distance

        def keep_closer(all_which: np.ndarray, all_cells: np.ndarray) -> None:
            for batch in batches(len(all_which)):
                which, cells = all_which[batch], all_cells[batch]
                x = points[which]
                boxed = ((self._lower[cells] <= x) & (x <= self._upper[cells])).all(axis=1)
                which, cells = which[boxed], cells[boxed]
                gaps = self.place(x[boxed], cells)[1]
                gaps[gaps > REACH * self._diameter[cells]] = np.inf
                np.minimum.at(distance, which, gaps)
                best = np.flatnonzero(gaps == distance[which])
                best = best[np.unique(which[best], return_index=True)[1]]
                cell[which[best]] = cells[best]

        # The nearest centres are a short cut that settles most points of a regular mesh.
        centres, unsettled = KDTree(self._nodes.mean(axis=1)), np.arange(len(points))
        for first, last in ((1, 1), (2, 4), (5, 12)):
            if neighbours := list(range(first, min(last, len(self._nodes)) + 1)):
                _, cells = centres.query(points[unsettled], k=neighbours)
                keep_closer(np.repeat(unsettled, len(neighbours)), cells.ravel())
                unsettled = np.flatnonzero(distance > _INSIDE * self._diameter[cell])
        for which, cells in self.pairs(points[unsettled]):
            keep_closer(unsettled[which], cells)
        return cell, distance


def containing(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair of a point and an owned cell that holds it, with the place in that cell."""
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][: owned_cells(mesh)]].astype(float)
    search = Search(elements.geometry_element(mesh), nodes)
    which, cells = np.hstack([np.zeros((2, 0), np.int64), *search.pairs(points)])
    reference, distance = search.place(points[which], cells)
    holds = distance <= elements.rounding(mesh)[cells]
    # A point on a side is put exactly there, so that the radius on an axis is 0.
    is_on_side = np.abs(reference - reference.round()) < _INSIDE
    return which[holds], cells[holds], np.where(is_on_side, reference.round(), reference)[holds]


def _nearest_to_origin(geometry: Any, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By Gauss-Newton steps that stay in the cell: a reference point, and its distance."""
    corners = basix.geometry(geometry.cell_type)
    dimension = corners.shape[1]
    is_simplex = len(corners) == dimension + 1
    reference = np.tile(corners.mean(axis=0), (len(nodes), 1))
    moving = np.arange(len(nodes))
    for _ in range(_NEWTON_STEPS):
        old = reference[moving]
        mapped = geometry.tabulate(1, old)[..., 0].transpose(1, 0, 2) @ nodes[moving]
        x, tangents = mapped[:, 0, :, None], mapped[:, 1:]
        # The small shift keeps the system solvable where a cell degenerates.
        metric = tangents @ tangents.transpose(0, 2, 1) + 1e-15 * np.eye(dimension)
        new = (old - np.linalg.solve(metric, tangents @ x)[..., 0]).clip(min=0)
        new = new / new.sum(axis=1, keepdims=True).clip(min=1) if is_simplex else new.clip(max=1)
        reference[moving] = new
        moving = moving[np.abs(new - old).max(axis=1) > 1e-13]
        if not len(moving):
            break
    basis = geometry.tabulate(0, reference)[0, :, :, 0]
    return reference, np.linalg.norm(np.einsum("pn,pnx->px", basis, nodes), axis=1)
