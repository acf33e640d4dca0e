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


def refine(cells: Cells) -> Cells:
    """Halve every edge. The children of a cell follow one another."""
    linear = lagrange(cells.cell_type, 1)
    child_nodes = basis_at(linear, cells.element.points) @ _children(cells.cell_type)
    x = basis_at(cells.element, child_nodes) @ cells.points[cells.nodes]
    numbers = number_places(cells, child_nodes)
    points = np.empty((numbers.max() + 1, 3))
    points[numbers] = x

    tags = {dim: inherit(cells.cell_type, dim, old, UNTAGGED) for dim, old in cells.tags.items()}
    return replace(cells, points=points, nodes=numbers.reshape(-1, cells.nodes.shape[1]), tags=tags)


def inherit(cell_type: CellType, dim: int, values: np.ndarray, otherwise: int) -> np.ndarray:
    """Pass values on each cell's entities down to the children's entities that lie within them."""
    local = entity_vertices(cell_type, dim)
    middles = _children(cell_type)[:, local].mean(axis=2)
    weights = basis_at(lagrange(cell_type, 1), middles)
    is_within = np.isclose(weights[:, local].sum(axis=2), 1)
    inherited = np.where(is_within.any(axis=1), values[:, is_within.argmax(axis=1)], otherwise)
    return inherited.astype(values.dtype).reshape(-1, len(local))


def _children(cell_type: CellType) -> np.ndarray:
    """Reference coordinates, indexed by (child, vertex, axis)."""
    corners = lagrange(cell_type, 1).points
    if cell_type in _SIMPLEX_CHILDREN:
        pairs = [[list(map(int, p)) for p in c.split()] for c in _SIMPLEX_CHILDREN[cell_type]]
        return corners[np.array(pairs)].mean(axis=2)
    return (corners[:, None] + corners) / 2
