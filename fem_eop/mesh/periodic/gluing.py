"""Identify the vertices of sides that are images of one another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fem_eop._parallel import warn_here
from fem_eop.mesh.cells import Cells, Seam, classes, entity_vertices, facet_parts, number_sets
from fem_eop.mesh.refine.uniform import refine
from fem_eop.mesh.tags import merge_seam_tags

# Two halvings turn a single cell into the three or more that a period needs.
_MAX_REFINEMENTS = 2


def glue(cells: Cells, sides: np.ndarray, motions: Sequence[np.ndarray]) -> Cells:
    """Glue each facet marked in `sides` to its image under any of the 4×4 affine `motions`."""
    count = len(cells.nodes)
    for _ in range(_MAX_REFINEMENTS + 1):
        facets = cells.facets[sides]
        seams = [match(cells, facets, motion) for motion in motions]
        vertex_of_node = joined_by(cells, seams)
        glued = replace(cells, vertex_of_node=vertex_of_node, seams=seams)
        if _is_valid(glued, vertex_of_node):
            if len(cells.nodes) > count:
                warn_here(
                    f"The mesh is too coarse to be periodic, so its {count} cells were refined "
                    f"into {len(cells.nodes)}. Mesh it more finely to keep your own cells."
                )
            return replace(glued, tags=merge_seam_tags(cells, vertex_of_node))
        cells, sides = refine(cells, sides)
    raise ValueError(
        "gluing its periodic sides would merge different cells or edges, even after refinement. "
        "Around an axis of rotation, let at least 3 cells meet between the two sides"
    )


def joined_by(cells: Cells, seams: Sequence[Seam]) -> np.ndarray:
    """A number for each node, shared by those that the seams make one."""
    pairs = [np.column_stack([seam.source.ravel(), seam.target.ravel()]) for seam in seams]
    return classes(len(cells.points), np.vstack(pairs))


def move(points: np.ndarray, motion: np.ndarray) -> np.ndarray:
    return points @ motion[:3, :3].T + motion[:3, 3]


def translation(shift: np.ndarray) -> np.ndarray:
    motion = np.eye(4)
    motion[: len(shift), 3] = shift
    return motion


def match(cells: Cells, facets: np.ndarray, motion: np.ndarray) -> Seam:
    """Those of `facets` that `motion` takes onto another of them."""
    if not len(facets):
        return Seam(facets, facets)
    corners = cells.points[facets]
    moved = move(corners, motion)
    _, nearest = KDTree(corners.mean(axis=1)).query(moved.mean(axis=1))
    gaps = np.linalg.norm(moved[:, :, None] - corners[nearest][:, None], axis=-1)
    images = np.take_along_axis(facets[nearest], gaps.argmin(axis=2), axis=1)
    fits = (gaps.min(axis=2) < cells.tolerance).all(axis=1) & (nearest != np.arange(len(facets)))
    return Seam(facets[fits], images[fits])


def _is_valid(cells: Cells, vertex_of_node: np.ndarray) -> bool:
    """DOLFINx knows an entity by its vertices, so only those that are glued may share them."""
    source, target = (np.vstack(side) for side in zip(*cells.seams, strict=True))
    near = cells.vertices[cells.is_at_seam]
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
