"""A user's coarsest mesh, and the DOLFINx meshes that are refined from it."""

from dataclasses import replace

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import CellType, Mesh

from fem_eop._parallel import lasting_copy
from fem_eop.mesh.cells import Cells, Seam, basis_at, lagrange, number_places, number_sets, scramble
from fem_eop.mesh.checks.inspection import inspect_mesh
from fem_eop.mesh.distribute import collect, distribute, mesh_in
from fem_eop.mesh.refine.bisection import Leaves, most_depth, roots_of
from fem_eop.mesh.refine.uniform import inherit

_SIMPLICES = (CellType.interval, CellType.triangle, CellType.tetrahedron)
# Lengths are changed by up to this share, so that no two edges of a cell tie.
_JITTER = 1e-6


class Forest:
    """The trees on a mesh of simplices. All ranks hold the whole of that.

    Attributes:
        sizes: For each root, the side of a square or a cube that two or six of it would fill.
    """

    def __init__(self, given: Mesh | MeshData) -> None:
        mesh = mesh_in(given)
        if (kind := mesh.topology.cell_type) not in _SIMPLICES:
            other = "triangle" if mesh.topology.dim == 2 else "tetrahedron"
            raise ValueError(
                f"A mesh of {kind.name} cells cannot adapt. Use eop.box(..., cell_type=dolfinx."
                f"mesh.CellType.{other}), or mesh your geometry with {other} cells."
            )
        inspect_mesh(mesh)
        self.comm = lasting_copy(mesh.comm)
        self.dimension = mesh.topology.dim
        self._name = mesh.name
        self._is_data = isinstance(given, MeshData)
        self._cells = cells = self.comm.bcast(collect(given))
        nodes = vertices = _as_they_come(cells.vertices)
        if cells.vertex_of_node is not None:
            vertices = _as_they_come(cells.vertex_of_node[cells.vertices])
        x = cells.points[cells.vertices]
        edges = x[:, 1:] - x[:, :1]
        self.sizes = np.abs(np.linalg.det(edges @ edges.mT)) ** (0.5 / self.dimension)
        self.roots = roots_of(nodes, vertices, _lengths(x, vertices))
        self.most_depth = most_depth(len(x))

    def root_of(self, leaves: Leaves) -> np.ndarray:
        return leaves.keys >> self.most_depth

    def sizes_of(self, leaves: Leaves) -> np.ndarray:
        return self.sizes[self.root_of(leaves)] / 2 ** (leaves.depths / self.dimension)

    def depths_for(self, size: float) -> np.ndarray:
        """For each root, the halvings that leave its cells at most this large."""
        return np.ceil(self.dimension * np.log2(self.sizes / size) - 1e-9).clip(0).astype(int)

    def mesh(self, leaves: Leaves) -> Mesh | MeshData:
        """One of the kind that was given. Its `original_cell_index` counts the leaves."""
        data = distribute(self.comm, self._whole(leaves) if self.comm.rank == 0 else None)
        data.mesh.name = self._name
        return data if self._is_data else data.mesh

    def _whole(self, leaves: Leaves) -> Cells:
        base, roots = self._cells, self.root_of(leaves)
        straight = replace(base, degree=1, nodes=leaves.nodes)
        within = basis_at(lagrange(base.cell_type, 1), base.element.points) @ leaves.corners
        shapes = basis_at(base.element, within[..., 1:]).reshape(*within.shape[:2], -1)
        nodes = leaves.nodes if base.degree == 1 else number_places(straight, base.element.points)
        points = np.zeros((nodes.max() + 1, 3))
        points[nodes] = shapes @ base.points[base.nodes[roots]]
        tags = {
            dim: inherit(base.cell_type, dim, own[roots], leaves.corners)
            for dim, own in base.tags.items()
        }
        cells = replace(base, points=points, nodes=nodes, tags=tags)
        if base.vertex_of_node is None:
            return cells
        vertex_of_node = np.full(len(points), -1)
        vertex_of_node[cells.vertices] = leaves.vertices
        return replace(cells, vertex_of_node=vertex_of_node, seams=_seams(points, vertex_of_node))


def _as_they_come(numbers: np.ndarray) -> np.ndarray:
    """Numbered anew by first appearance, which is the same on any number of ranks."""
    _, first, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse].reshape(numbers.shape)


def _lengths(x: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    first, second = np.triu_indices(vertices.shape[1], 1)
    edges = number_sets(np.stack([vertices[:, first], vertices[:, second]], axis=-1).reshape(-1, 2))
    squares = np.zeros(edges.max() + 1)
    squares[edges] = np.sum((x[:, first] - x[:, second]) ** 2, axis=-1).ravel()
    squares *= 1 + _JITTER * (scramble(np.arange(len(squares), dtype=np.uint64)) / 2.0**64)
    lengths = np.zeros((*vertices.shape, vertices.shape[1]))
    lengths[:, first, second] = lengths[:, second, first] = squares[edges].reshape(len(x), -1)
    return lengths


def _seams(points: np.ndarray, vertex_of_node: np.ndarray) -> list[Seam]:
    """For each axis, the nodes that have a glued copy further along it, and those copies."""
    nodes = np.flatnonzero(vertex_of_node >= 0)
    seams = []
    vertices = vertex_of_node[nodes]
    least = 1e-6 * np.ptp(points[nodes], axis=0).max()
    for x in points[nodes].T:
        low, high = np.full((2, vertices.max() + 1), [[np.inf], [-np.inf]])
        np.minimum.at(low, vertices, x)
        np.maximum.at(high, vertices, x)
        seams.append(Seam(nodes[x < high[vertices] - least], nodes[x > low[vertices] + least]))
    return seams
