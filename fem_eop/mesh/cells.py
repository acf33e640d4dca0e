"""A whole mesh as plain arrays on one rank: the form in which it is checked, glued and refined."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.mesh import CellType, Mesh, cell_dim
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

UNTAGGED = np.iinfo(np.int32).min
_WEIGHT_STEPS = 2**20


@dataclass(frozen=True)
class Cells:
    cell_type: CellType
    degree: int
    gdim: int
    points: np.ndarray
    """Three coordinates for each node, of which the first `gdim` vary."""
    nodes: np.ndarray
    """The nodes of each cell, in Basix's order."""
    tags: dict[int, np.ndarray]
    """For each dimension that has any, a tag for each entity of each cell."""
    variant: basix.LagrangeVariant = basix.LagrangeVariant.equispaced

    @property
    def dim(self) -> int:
        return cell_dim(self.cell_type)

    @property
    def element(self) -> basix.finite_element.FiniteElement:
        return lagrange(self.cell_type, self.degree, self.variant)

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[:, : len(entity_vertices(self.cell_type, 0))]

    def entities(self, dim: int) -> np.ndarray:
        """The vertices of each cell's entities of one dimension, with a row for each entity."""
        local = entity_vertices(self.cell_type, dim)
        return self.nodes[:, local].reshape(-1, local.shape[1])

    def place(self, nodes: np.ndarray) -> str:
        """The middle of some nodes, for a message."""
        middle = self.points[nodes].reshape(-1, 3).mean(axis=0)[: self.gdim]
        return f"({', '.join(f'{x:.6g}' for x in middle)})"


def axis_count(mesh: Mesh) -> int:
    """The length of a position in UFL. After `uniform_refine`, `geometry.dim` is always 3."""
    return mesh.ufl_domain().geometric_dimension


def lagrange(
    cell_type: CellType,
    degree: int,
    variant: basix.LagrangeVariant = basix.LagrangeVariant.equispaced,
) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell_type.name], degree, variant
    )


def basis_at(element: basix.finite_element.FiniteElement, points: np.ndarray) -> np.ndarray:
    """The values of the basis functions, with a row for each point of the reference cell."""
    return element.tabulate(0, points.reshape(-1, points.shape[-1]))[0, :, :, 0]


def entity_vertices(cell_type: CellType, dim: int) -> np.ndarray:
    """The local vertices of each of the reference cell's entities of one dimension."""
    return np.array(basix.topology(basix.CellType[cell_type.name])[dim])


def facet_parts(cell_type: CellType, dim: int) -> np.ndarray:
    """A facet's entities of one dimension, in terms of the facet's own vertices."""
    # The cell's lowest local vertices form a facet, whose parts are numbered as any facet's.
    local = entity_vertices(cell_type, dim)
    return local[(local < entity_vertices(cell_type, cell_dim(cell_type) - 1).shape[1]).all(axis=1)]


def number_sets(rows: np.ndarray) -> np.ndarray:
    """Number the rows from 0, so that those with the same entries in any order are alike."""
    rows = np.sort(rows, axis=1)
    # Several times faster than np.unique along an axis, the more so with columns packed together.
    bits = int(rows.max(initial=1)).bit_length()
    if rows.shape[1] > 1 and 2 * bits < 64 and rows.min(initial=0) >= 0:
        groups = np.array_split(rows.T, -(-rows.shape[1] // (63 // bits)))
        rows = np.array([(1 << bits * np.arange(len(each))) @ each for each in groups]).T
    order = np.lexsort(rows.T) if rows.shape[1] > 1 else np.argsort(rows[:, 0])
    is_new = np.diff(rows[order], axis=0, prepend=rows[order[:1]]).any(axis=1)
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(is_new)
    return numbers


def in_use(nodes: np.ndarray) -> np.ndarray:
    """The distinct ones, in order. Several times faster than np.unique."""
    return np.flatnonzero(np.bincount(nodes.ravel()))


def number_places(cells: Cells, reference_points: np.ndarray) -> np.ndarray:
    """Number some points of the reference cell in every cell, alike where cells share one."""
    # Cells that share a point give it the same weights on the same vertices.
    weights = basis_at(lagrange(cells.cell_type, 1), reference_points)
    steps = np.rint(weights * _WEIGHT_STEPS).astype(np.int64)
    keys = np.where(steps > 0, cells.vertices[:, None, :] * (2 * _WEIGHT_STEPS) + steps, 0)
    return number_sets(keys.reshape(-1, keys.shape[-1])).reshape(keys.shape[:2])


def scramble(bits: np.ndarray) -> np.ndarray:
    """The SplitMix64 hash: NumPy's generators cannot be indexed by an array of keys."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def classes(count: int, pairs: np.ndarray) -> np.ndarray:
    """A number for each of `count` items, shared by those that a chain of `pairs` joins."""
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def cells_per_facet(cells: Cells) -> np.ndarray:
    """For each facet of each cell, how many cells share it."""
    numbers = number_sets(cells.entities(cells.dim - 1))
    return np.bincount(numbers)[numbers].reshape(len(cells.nodes), -1)
