"""Finding the cell, and the place in it, that is nearest to each of many points.

DOLFINx's own search has absolute tolerances, which fail on a mesh of nanometres, and its pull-back
raises outside a curved cell.
"""

from itertools import chain
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from fem_eop import _sizes
from fem_eop.io import elements

REACH = 0.15  # How far outside a cell a point may lie, in diameters of that cell.
_INSIDE = 1e-11  # In the same unit.
_NEWTON_STEPS = 20


def reach_boxes(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corners of the box that each cell can reach, and the cell's diameter."""
    lower, upper = cells.min(axis=1), cells.max(axis=1)
    diameter = np.linalg.norm(upper - lower, axis=1)
    return lower - REACH * diameter[:, None], upper + REACH * diameter[:, None], diameter


class Location:
    """Where `points` lie among `cells`, which has the shape (cells, nodes, coordinates).

    Attributes:
        cell: For each point the nearest cell, if any is within reach.
        reference: Its reference coordinates, moved onto the cell if it lies outside.
        distance: How far it was moved; infinite if no cell is within reach.
    """

    def __init__(self, geometry: Any, cells: np.ndarray, points: np.ndarray) -> None:
        self._geometry, self._cells, self._points = geometry, cells, points
        self._lower, self._upper, self._diameter = reach_boxes(cells)
        self.cell = np.zeros(len(points), np.int64)
        self.reference = np.zeros((len(points), geometry.points.shape[1]))
        self.distance = np.full(len(points), np.inf)
        if len(cells) and len(points):
            self._try_nearest_centres()
            self._try_all_within_reach()

    def moved(self, which: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The reference coordinates of `points`, each in the cell that was found for another."""
        cells = self.cell[which]
        nodes = (self._cells[cells] - points[:, None]) / self._diameter[cells, None, None]
        return _nearest_to_origin(self._geometry, nodes)[0]

    def _unsettled(self) -> np.ndarray:
        return np.flatnonzero(self.distance > _INSIDE * self._diameter[self.cell])

    def _try_nearest_centres(self) -> None:
        """A short cut that settles most points of a regular mesh."""
        centres = KDTree(self._cells.mean(axis=1))
        for first, last in ((1, 1), (2, 4), (5, 12)):
            points = self._unsettled()
            neighbours = list(range(first, min(last, len(self._cells)) + 1))
            if len(points) and neighbours:
                _, cells = centres.query(self._points[points], k=neighbours)
                self._try(np.repeat(points, len(neighbours)), cells.ravel())

    def _try_all_within_reach(self) -> None:
        points = self._unsettled()
        if not len(points):
            return
        tree = KDTree(self._points[points])
        centres, radii = (self._lower + self._upper) / 2, (self._upper - self._lower).max(1) / 2
        for start in range(0, len(centres), _sizes.SEARCH_BATCH):
            batch = slice(start, start + _sizes.SEARCH_BATCH)
            near = tree.query_ball_point(centres[batch], radii[batch], p=np.inf)
            cells = start + np.repeat(np.arange(len(near)), [len(found) for found in near])
            self._try(points[np.fromiter(chain.from_iterable(near), np.int64)], cells)

    def _try(self, all_points: np.ndarray, all_cells: np.ndarray) -> None:
        """Keep each pair of a point and a cell that is closer than the best so far."""
        for start in range(0, len(all_points), _sizes.SEARCH_BATCH):
            points, cells = (
                all_points[start : start + _sizes.SEARCH_BATCH],
                all_cells[start : start + _sizes.SEARCH_BATCH],
            )
            x = self._points[points]
            boxed = ((self._lower[cells] <= x) & (x <= self._upper[cells])).all(axis=1)
            if not boxed.any():
                continue
            points, cells = points[boxed], cells[boxed]
            diameter = self._diameter[cells]
            nodes = (self._cells[cells] - x[boxed, None]) / diameter[:, None, None]
            reference, gap = _nearest_to_origin(self._geometry, nodes)
            distance = np.where(gap <= REACH, gap * diameter, np.inf)
            np.minimum.at(self.distance, points, distance)
            best = np.flatnonzero(distance == self.distance[points])
            best = best[np.unique(points[best], return_index=True)[1]]
            self.cell[points[best]], self.reference[points[best]] = cells[best], reference[best]


def containing(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair of a point and an owned cell that holds it, with the place in that cell."""
    geometry = elements.lagrange(**elements.describe_geometry(mesh))
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][: elements.owned_cells(mesh)]].astype(float)
    lower, upper, diameter = reach_boxes(nodes)
    box = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    cells = np.flatnonzero(((lower <= box[1]) & (box[0] <= upper)).all(axis=1))
    if not len(cells):
        return cells, cells, geometry.points[:0]
    lower, upper = lower[cells], upper[cells]
    near = KDTree(points).query_ball_point((lower + upper) / 2, (upper - lower).max(1) / 2, np.inf)
    cells = np.repeat(cells, list(map(len, near)))
    which = np.fromiter(chain.from_iterable(near), np.int64)
    reference, gap = np.zeros((len(cells), geometry.points.shape[1])), np.zeros(len(cells))
    for start in range(0, len(cells), _sizes.SEARCH_BATCH):
        batch = slice(start, start + _sizes.SEARCH_BATCH)
        scaled = (nodes[cells[batch]] - points[which[batch], None]) / diameter[
            cells[batch], None, None
        ]
        reference[batch], gap[batch] = _nearest_to_origin(geometry, scaled)
    holds = gap * diameter[cells] <= elements.rounding(mesh)[cells]
    # A point on a side is put exactly there, so that the radius on an axis is 0.
    reference = np.where(
        np.abs(reference - reference.round()) < _INSIDE, reference.round(), reference
    )
    return which[holds], cells[holds], reference[holds]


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
