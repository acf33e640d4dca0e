"""A whole mesh as plain arrays on one rank: the form in which it is checked, glued and refined."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import CellType, Mesh, cell_dim
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

UNTAGGED = np.iinfo(np.int32).min
_WEIGHT_STEPS = 2**20
# As a share of the shortest edge; coordinates are often stored with only 6 or 7 digits.
_TOLERANCE = 1e-3

# The dimension and the tag of each named group.
type Names = dict[str, tuple[int, int]]


class Seam(NamedTuple):
    """The vertices of matching facets, row by row and column by column."""

    source: np.ndarray
    target: np.ndarray


@dataclass(frozen=True)
class Cells:
    """The shape and the variant go by their names, since DOLFINx's enumerations do not pickle."""

    shape: str
    degree: int
    gdim: int
    points: np.ndarray
    """Three coordinates for each node, of which the first `gdim` vary."""
    nodes: np.ndarray
    """The nodes of each cell, in Basix's order."""
    tags: dict[int, np.ndarray] = field(default_factory=dict)
    """For each dimension that has any, a tag for each entity of each cell."""
    names: Names = field(default_factory=dict)
    variant: str = "equispaced"
    vertex_of_node: np.ndarray | None = None
    """If the mesh is periodic, a number that the nodes which are glued together share."""
    seams: Sequence[Seam] = ()

    @property
    def cell_type(self) -> CellType:
        return CellType[self.shape]

    @property
    def dim(self) -> int:
        return cell_dim(self.cell_type)

    @property
    def element(self) -> basix.finite_element.FiniteElement:
        return lagrange(self.cell_type, self.degree, self.variant)

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[:, : vertex_count(self.cell_type)]

    @property
    def facets(self) -> np.ndarray:
        return self.entities(self.dim - 1)

    @cached_property
    def is_boundary(self) -> np.ndarray:
        """Which of the `facets` only one cell has."""
        return multiplicity(self.facets) == 1

    @cached_property
    def tolerance(self) -> float:
        """How far apart two points may be and still count as one."""
        ends = self.points[self.entities(1)]
        return _TOLERANCE * float(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).min())

    @cached_property
    def is_at_seam(self) -> np.ndarray:
        """Which cells have a vertex on any of the `seams`."""
        sides = [side for seam in self.seams for side in seam]
        return np.isin(self.vertices, np.concatenate(sides)).any(axis=1)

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


def owned_cells(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def lagrange(
    cell_type: CellType, degree: int, variant: str = "equispaced"
) -> basix.finite_element.FiniteElement:
    family, shape = basix.ElementFamily.P, basix.CellType[cell_type.name]
    return basix.create_element(family, shape, degree, basix.LagrangeVariant[variant])


def basis_at(element: basix.finite_element.FiniteElement, points: np.ndarray) -> np.ndarray:
    """The values of the basis functions, with a row for each point of the reference cell."""
    return element.tabulate(0, points.reshape(-1, points.shape[-1]))[0, :, :, 0]


def entity_vertices(cell_type: CellType, dim: int) -> np.ndarray:
    """The local vertices of each of the reference cell's entities of one dimension."""
    return np.array(basix.topology(basix.CellType[cell_type.name])[dim])


def vertex_count(cell_type: CellType) -> int:
    return len(entity_vertices(cell_type, 0))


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


def multiplicity(rows: np.ndarray) -> np.ndarray:
    """For each row, how many have its entries, in any order."""
    numbers = number_sets(rows)
    return np.bincount(numbers)[numbers]


def distinct(rows: np.ndarray) -> np.ndarray:
    """Where the rows are that do not have the entries of an earlier one."""
    return np.sort(np.unique(number_sets(rows), return_index=True)[1])


def find_sets(rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each row, the index of one `among` the others that has its entries, or −1."""
    numbers = number_sets(np.vstack([among, rows]))
    index = np.full(len(numbers), -1)
    index[numbers[: len(among)]] = np.arange(len(among))
    return index[numbers[len(among) :]]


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
