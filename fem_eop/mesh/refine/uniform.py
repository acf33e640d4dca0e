"""Uniform refinement that, unlike DOLFINx's, keeps curved cells curved."""

from dataclasses import replace

import numpy as np
from dolfinx.mesh import CellType

from fem_eop.mesh.cells import UNTAGGED, Cells, basis_at, entity_vertices, lagrange, number_places

# Each child's vertices, as the middles of pairs of the parent's.
_SIMPLEX_CHILDREN = {
    CellType.triangle: ["00 01 02", "01 11 12", "02 12 22", "01 12 02"],
    CellType.tetrahedron: [
        *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}


def refine(cells: Cells, marks: np.ndarray) -> tuple[Cells, np.ndarray]:
    """Halve every edge, and pass on the `marks` of the facets. A cell's children come together."""
    kind, children = cells.cell_type, _children(cells.cell_type)
    linear = lagrange(kind, 1)
    child_nodes = basis_at(linear, cells.element.points) @ children
    numbers = number_places(cells, child_nodes)
    points = np.empty((numbers.max() + 1, 3))
    points[numbers] = basis_at(cells.element, child_nodes) @ cells.points[cells.nodes]
    nodes = numbers.reshape(-1, cells.nodes.shape[1])

    corners = basis_at(linear, children).round(9).reshape(1, *children.shape[:2], -1)
    tags = {dim: inherit(kind, dim, old[:, None], corners) for dim, old in cells.tags.items()}
    marks = inherit(kind, cells.dim - 1, marks.reshape(len(cells.nodes), 1, -1), corners, False)
    return replace(cells, points=points, nodes=nodes, tags=tags), marks.ravel()


def inherit(
    cell_type: CellType, dim: int, tags: np.ndarray, corners: np.ndarray, otherwise: int = UNTAGGED
) -> np.ndarray:
    """A child's entity has the tag of the parent's that has all of it, and its dimension.

    The parents' `tags` (..., entity) go with the `corners` (..., vertex, parent's vertex), which
    give each vertex of a child as a weighted mean of its parent's.
    """
    local = entity_vertices(cell_type, dim)
    supports = (corners > 0) @ 2 ** np.arange(corners.shape[-1])
    spans = np.bitwise_or.reduce(supports[..., local], axis=-1)
    is_within = spans[..., None] == (2**local).sum(axis=1)
    found = np.take_along_axis(tags, is_within.argmax(axis=-1), axis=-1)
    inherited = np.where(is_within.any(axis=-1), found, otherwise)
    return inherited.astype(tags.dtype).reshape(-1, len(local))


def _children(cell_type: CellType) -> np.ndarray:
    """Reference coordinates, indexed by (child, vertex, axis)."""
    corners = lagrange(cell_type, 1).points
    if cell_type in _SIMPLEX_CHILDREN:
        pairs = [[list(map(int, p)) for p in c.split()] for c in _SIMPLEX_CHILDREN[cell_type]]
        return corners[np.array(pairs)].mean(axis=2)
    return (corners[:, None] + corners) / 2
