"""A file's cells as complete Lagrange cells of one type, with their nodes in Basix's order."""

import basix
import numpy as np
from dolfinx.mesh import CellType

from fem_eop.mesh import _cpp
from fem_eop.mesh.cells import basis_at, entity_vertices, lagrange, number_sets
from fem_eop.mesh.formats.contents import Block

_SERENDIPITY = {(CellType.quadrilateral, 8): 9, (CellType.hexahedron, 20): 27}
_MAX_DEGREE = 10
# The two ways to cut a quadrilateral, in its reference coordinates. Both keep its orientation.
_CUTS = np.array(
    [
        [[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]],
        [[(0, 0), (1, 0), (0, 1)], [(1, 0), (1, 1), (0, 1)]],
    ]
)


def degree_of(cell_type: CellType, node_count: int) -> int:
    complete = _SERENDIPITY.get((cell_type, node_count), node_count)
    for degree in range(1, _MAX_DEGREE + 1):
        shape = basix.CellType[cell_type.name]
        if basix.polynomials.dim(basix.PolynomialType.legendre, shape, degree) == complete:
            return degree
    raise ValueError(f"it has {cell_type.name} cells with {node_count} nodes, an unknown kind")


def to_basix(block: Block, points: np.ndarray, ordering: str) -> tuple[Block, np.ndarray]:
    """The block reordered, and `points` with any nodes that its cells lacked."""
    cell_type, count = block.cell_type, int(block.nodes.shape[1])
    complete = _SERENDIPITY.get((cell_type, count), count)
    # Nodes on vertices and edges come first in every ordering.
    nodes = block.nodes[:, _cpp.node_permutation(cell_type, complete, ordering)[:count]]
    if complete > count:
        nodes, points = _add_centres(cell_type, nodes, points)
    return block._replace(nodes=nodes), points


def _add_centres(
    cell_type: CellType, nodes: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give serendipity cells the nodes within their faces and volumes, keeping their shape."""
    topology = basix.topology(basix.CellType[cell_type.name])
    edges = entity_vertices(cell_type, 1)
    for dim in range(2, len(topology)):
        corners = entity_vertices(cell_type, dim)
        middles = [
            len(topology[0]) + np.flatnonzero(np.isin(edges, c).all(axis=1)) for c in corners
        ]
        centres = points[nodes[:, middles]].sum(axis=2) / (2 * dim - 2)
        centres -= points[nodes[:, corners]].sum(axis=2) / 4
        numbers = number_sets(nodes[:, corners].reshape(-1, corners.shape[1]))
        added = np.empty((numbers.max() + 1, 3))
        added[numbers] = centres.reshape(-1, 3)
        nodes = np.hstack([nodes, len(points) + numbers.reshape(len(nodes), -1)])
        points = np.vstack([points, added])
    return nodes, points


def split_quadrilaterals(block: Block, points: np.ndarray, degree: int) -> Block:
    """Two triangles of the same degree for each quadrilateral."""
    square = lagrange(CellType.quadrilateral, degree).points
    weights = basis_at(lagrange(CellType.triangle, 1), lagrange(CellType.triangle, degree).points)
    local = np.linalg.norm((weights @ _CUTS)[..., None, :] - square, axis=-1).argmin(axis=-1)

    # The first cut serves unless it runs outside a quadrilateral that is not convex.
    a, b, c, d = points[block.nodes[:, :4]].transpose(1, 0, 2)
    is_inside = (np.cross(b - a, d - a) * np.cross(d - a, c - a)).sum(axis=1) > 0
    halves = np.where(is_inside[:, None, None], block.nodes[:, local[0]], block.nodes[:, local[1]])
    return Block(CellType.triangle, halves.reshape(-1, local.shape[-1]), block.tags.repeat(2))
