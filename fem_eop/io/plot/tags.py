"""A mesh and its tags on one rank, as the outlines of what there is to see."""

from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fem_eop._parallel import lasting_copy
from fem_eop.io import elements

UNTAGGED = np.iinfo(np.int64).min


class TaggedMesh(NamedTuple):
    """For each cell: its nodes, its tag, and those of its facets."""

    element: Any
    x: np.ndarray
    cell_tags: np.ndarray
    facet_tags: np.ndarray
    groups: dict[str, Any]

    def shapes(self) -> tuple[tuple[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """The outlines and the tags of the cells, and those of the tagged or outer facets."""
        kind, degree = self.element.cell_type, self.element.degree
        vertices, facets = basix.geometry(kind), basix.topology(kind)[-2]
        # By position, so that a periodic seam is outside. Sorted terms round alike in both cells.
        centres = np.sort(self.x[:, facets], axis=2).sum(axis=2).reshape(-1, 3)
        _, which, counts = np.unique(centres, axis=0, return_inverse=True, return_counts=True)
        is_outer = (counts[which] == 1).reshape(self.facet_tags.shape)
        cell, side = np.nonzero(is_outer | (self.facet_tags != UNTAGGED))
        bases = [elements.basis_at(self.element, _ring(vertices[f], degree)) for f in facets]
        sides = np.array(bases)[side] @ self.x[cell]
        if vertices.shape[1] == 3:
            cells = sides, self.cell_tags[cell]
        else:
            cells = (
                elements.basis_at(self.element, _ring(vertices, degree)) @ self.x,
                self.cell_tags,
            )
        return cells, (sides, self.facet_tags[cell, side])


def gather_mesh(given: Mesh | MeshData) -> tuple[MPI.Comm, TaggedMesh]:
    """Its communicator, and the whole of it on rank 0. Collective."""
    data = MeshData(given, None, None, None, None, {}) if isinstance(given, Mesh) else given
    mesh, dim, count = data.mesh, data.mesh.topology.dim, elements.owned_cells(data.mesh)
    if mesh.topology.cell_name() not in elements.CELLS:
        raise ValueError(f"A mesh that is drawn must have one of {', '.join(elements.CELLS)}.")
    element = elements.lagrange(**elements.describe_geometry(mesh))
    mesh.topology.create_connectivity(dim, dim - 1)
    facets = mesh.topology.connectivity(dim, dim - 1).array
    facets = facets.reshape(-1, len(basix.topology(element.cell_type)[-2]))[:count]
    shares = [
        mesh.geometry.x[mesh.geometry.dofmaps[0][:count]],
        _dense(mesh, dim, data.cell_tags)[:count],
        _dense(mesh, dim - 1, data.facet_tags)[facets],
    ]
    x, cells, sides = (
        np.concatenate(lasting_copy(mesh.comm).gather(rows) or [rows]) for rows in shares
    )
    return mesh.comm, TaggedMesh(element, x, cells, sides, data.physical_groups)


def _ring(vertices: np.ndarray, degree: int) -> np.ndarray:
    """A closed path around a reference cell or facet, with `degree` steps along each edge."""
    corners = vertices[[0, 1, 3, 2]] if len(vertices) == 4 else vertices
    edges = np.linspace(corners, np.roll(corners, -1, axis=0), degree, endpoint=False, axis=1)
    return np.vstack([*edges, corners[:1]])


def _dense(mesh: Mesh, dim: int, tags: Any) -> np.ndarray:
    entities = mesh.topology.index_map(dim)
    values = np.full(entities.size_local + entities.num_ghosts, UNTAGGED)
    if tags is not None:
        values[tags.indices] = tags.values
    return values
