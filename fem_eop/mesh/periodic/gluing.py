"""Identify the vertices of sides that are images of one another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fem_eop._parallel import warn_here
from fem_eop.mesh.cells import Cells, classes, entity_vertices, facet_parts, number_sets
from fem_eop.mesh.refine.uniform import inherit, refine

# Two halvings turn a single cell into the three or more that a period needs.
_MAX_REFINEMENTS = 2
# As a share of the shortest edge; coordinates are often stored with only 6 or 7 digits.
_TOLERANCE = 1e-3


class Seam(NamedTuple):
    """The vertices of matching facets, row by row and column by column."""

    source: np.ndarray
    target: np.ndarray


class Glued(NamedTuple):
    cells: Cells
    vertex_of_node: np.ndarray
    seams: list[Seam]


def glue(cells: Cells, sides: np.ndarray, motions: Sequence[np.ndarray]) -> Glued:
    """Glue each facet marked in `sides` to its image under any of the 4×4 affine `motions`."""
    count = len(cells.nodes)
    for _ in range(_MAX_REFINEMENTS + 1):
        facets = cells.entities(cells.dim - 1)[sides.ravel()]
        within = tolerance(cells)
        seams = [match(cells, facets, motion, within) for motion in motions]
        pairs = np.vstack([np.column_stack([s.source.ravel(), s.target.ravel()]) for s in seams])
        glued = Glued(cells, classes(len(cells.points), pairs), seams)
        if _is_valid(glued):
            if len(cells.nodes) > count:
                warn_here(
                    f"The mesh is too coarse to be periodic, so its {count} cells were refined "
                    f"into {len(cells.nodes)}. Mesh it more finely to keep your own cells."
                )
            return glued
        cells, sides = refine(cells), inherit(cells.cell_type, cells.dim - 1, sides, False)
    raise ValueError(
        "gluing its periodic sides would merge different cells or edges, even after refinement. "
        "Around an axis of rotation, let at least 3 cells meet between the two sides"
    )


def tolerance(cells: Cells) -> float:
    """How far apart two points may be and still count as one."""
    ends = cells.points[cells.entities(1)]
    return _TOLERANCE * float(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).min())


def move(points: np.ndarray, motion: np.ndarray) -> np.ndarray:
    return points @ motion[:3, :3].T + motion[:3, 3]


def translation(shift: np.ndarray) -> np.ndarray:
    motion = np.eye(4)
    motion[: len(shift), 3] = shift
    return motion


def match(cells: Cells, facets: np.ndarray, motion: np.ndarray, within: float) -> Seam:
    """Those of `facets` that `motion` takes onto another of them, `within` the `tolerance`."""
    if not len(facets):
        return Seam(facets, facets)
    corners = cells.points[facets]
    moved = move(corners, motion)
    _, nearest = KDTree(corners.mean(axis=1)).query(moved.mean(axis=1))
    gaps = np.linalg.norm(moved[:, :, None] - corners[nearest][:, None], axis=-1)
    images = np.take_along_axis(facets[nearest], gaps.argmin(axis=2), axis=1)
    fits = (gaps.min(axis=2) < within).all(axis=1) & (nearest != np.arange(len(facets)))
    return Seam(facets[fits], images[fits])


def touches(cells: Cells, facets: Sequence[np.ndarray]) -> np.ndarray:
    """Which cells have a vertex on any of the facets."""
    return np.isin(cells.vertices, np.concatenate(facets)).any(axis=1)


def _is_valid(glued: Glued) -> bool:
    """DOLFINx knows an entity by its vertices, so only those that are glued may share them."""
    cells, vertex_of_node, seams = glued
    source, target = (np.vstack(side) for side in zip(*seams, strict=True))
    near = cells.vertices[touches(cells, [source, target])]
    if (np.diff(np.sort(vertex_of_node[near], axis=1), axis=1) == 0).any():
        return False
    for dim in range(1, cells.dim + 1):
        local = entity_vertices(cells.cell_type, dim)
        entities = near[:, local].reshape(-1, local.shape[1])
        parts = facet_parts(cells.cell_type, dim)
        paired = [side[:, parts].reshape(-1, local.shape[1]) for side in (source, target)]
        numbers = number_sets(np.vstack([entities, *paired]))
        meant = classes(numbers.max() + 1, numbers[len(entities) :].reshape(2, -1).T)
        if number_sets(vertex_of_node[entities]).max() != meant.max():
            return False
    return True
