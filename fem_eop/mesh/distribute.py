"""Between whole meshes on rank 0 and DOLFINx's distributed ones."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx.mesh
import numpy as np
from dolfinx import default_real_type, fem
from dolfinx.common import IndexMap
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from fem_eop._parallel import lasting_copy
from fem_eop.mesh import _cpp
from fem_eop.mesh.cells import (
    UNTAGGED,
    Cells,
    axis_count,
    entity_vertices,
    in_use,
    multiplicity,
    number_places,
)


def distribute(comm: MPI.Comm, whole: Cells | None) -> MeshData:
    """Share out rank 0's mesh. Its rows become `original_cell_index`."""
    empty = comm.bcast(whole and _emptied(whole))
    cells = whole or empty
    if cells.vertex_of_node is None:
        mesh = _plain_mesh(comm, cells)
    else:
        mesh = _glued_mesh(comm, cells, cells.vertex_of_node)
    rows = comm.gather(mesh.topology.original_cell_index)
    tags: list[MeshTags | None] = [None] * 4
    for dim, values in cells.tags.items():
        by_cell = comm.scatter(rows and [values[mine] for mine in rows])
        tags[cells.dim - dim] = _mesh_tags(mesh, dim, by_cell)
    groups = {name: PhysicalGroup(*group) for name, group in cells.names.items()}
    return MeshData(mesh, *tags, groups)


def _emptied(cells: Cells) -> Cells:
    """A mesh of the same kind with no cells, which is what the other ranks start from."""
    return replace(
        cells,
        points=cells.points[:0],
        nodes=cells.nodes[:0],
        tags={dim: values[:0] for dim, values in cells.tags.items()},
        vertex_of_node=None if cells.vertex_of_node is None else cells.vertex_of_node[:0],
        seams=(),
    )


def _coordinate_element(cells: Cells, degree: int) -> basix.ufl._ElementBase:
    # With DOLFINx's own default, straight cells reuse the forms compiled for its meshes.
    variant = basix.LagrangeVariant[cells.variant if degree > 2 else "unset"]
    return basix.ufl.element(
        "Lagrange", cells.shape, degree, variant, shape=(cells.gdim,), dtype=default_real_type
    )


def _compact(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in use, and the cells in terms of those."""
    used = in_use(nodes)
    places = np.empty(used.max(initial=-1) + 1, np.int64)
    places[used] = np.arange(len(used))
    return used, places[nodes]


def _plain_mesh(comm: MPI.Comm, cells: Cells) -> Mesh:
    used, nodes = _compact(cells.nodes)
    x = cells.points[used, : cells.gdim]
    element = _coordinate_element(cells, cells.degree)
    is_manifold = cells.dim < cells.gdim
    branches = comm.bcast(int(multiplicity(cells.facets).max(initial=2)) if is_manifold else 2)
    partitioner = None
    if comm.size > 1:
        partitioner = dolfinx.mesh.create_cell_partitioner(GhostMode.shared_facet, branches)
    return dolfinx.mesh.create_mesh(comm, nodes, element, x, partitioner, branches)


def _glued_mesh(comm: MPI.Comm, cells: Cells, vertex_of_node: np.ndarray) -> Mesh:
    """The topology of the glued vertices, with the geometry of the unglued nodes.

    DOLFINx gives a shared dof its position in the last local cell that has it. So that this is the
    same on any number of ranks, one rank has all cells at the seams, sorted, and none has ghosts.
    """
    used, vertices = _compact(vertex_of_node[cells.vertices])
    x = np.zeros((used.size, cells.gdim))
    linear = _coordinate_element(cells, 1)
    partitioner = _cpp.fixed_partitioner(_owners(cells, comm.size)) if comm.size > 1 else None
    unsorted = dolfinx.mesh.create_mesh(comm, vertices, linear, x, partitioner).topology

    rows = comm.gather(unsorted.original_cell_index)
    order, x, used, nodes = comm.scatter(rows and [_share(cells, mine) for mine in rows])
    cell_vertices = unsorted.connectivity(unsorted.dim, 0).array.reshape(-1, vertices.shape[1])
    topology = _cpp.create_topology(
        cells.cell_type,
        unsorted.index_map(0),
        unsorted.index_map(unsorted.dim),
        cell_vertices[order],
        unsorted.original_cell_index[order],
    )
    element = _coordinate_element(cells, cells.degree)
    coordinate_map = fem.coordinate_element(element.basix_element)
    geometry = dolfinx.mesh.create_geometry(
        IndexMap(comm, used.size), nodes, coordinate_map, x, used
    )
    return _cpp.join(comm, topology, geometry, element)


def _share(cells: Cells, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The order of one rank's cells, and their coordinates, nodes and local nodes."""
    priority = np.zeros(len(rows), dtype=int)
    for seam in cells.seams:
        priority += np.isin(cells.vertices[rows], seam.source).any(axis=1)
        priority -= np.isin(cells.vertices[rows], seam.target).any(axis=1)
    # Away from the seams, keep the order that DOLFINx chose for the cache.
    order = np.lexsort((np.where(cells.is_at_seam[rows], rows, -1), priority))
    used, nodes = _compact(cells.nodes[rows[order]])
    x = np.ascontiguousarray(cells.points[used, : cells.gdim], dtype=default_real_type)
    return order, x, used, nodes.astype(np.int32)


def _owners(cells: Cells, ranks: int) -> np.ndarray:
    """Rank 0 takes the seams; coordinate bisection fills it up and shares out the rest."""
    owners = np.zeros(len(cells.nodes), dtype=np.int32)
    # Without ghosts, DOLFINx would take the points between ranks on a line for boundary.
    if cells.dim == 1 or not owners.size:
        return owners
    free = np.flatnonzero(~cells.is_at_seam)
    top_up = max(0, len(cells.nodes) // ranks - (len(cells.nodes) - free.size))
    ends = np.append(0, np.linspace(top_up, free.size, ranks).round()).astype(int)
    middles = cells.points[cells.vertices].mean(axis=1)

    def bisect(rows: np.ndarray, first: int, last: int) -> None:
        if last - first == 1 or not rows.size:
            owners[rows] = first
            return
        rows = rows[np.argsort(middles[rows, np.ptp(middles[rows], axis=0).argmax()])]
        half = (first + last) // 2
        bisect(rows[: ends[half] - ends[first]], first, half)
        bisect(rows[ends[half] - ends[first] :], half, last)

    bisect(free, 0, ranks)
    return owners


def _cell_entities(mesh: Mesh, dim: int) -> np.ndarray:
    topology = mesh.topology
    topology.create_connectivity(topology.dim, dim)
    per_cell = len(entity_vertices(topology.cell_type, dim))
    return topology.connectivity(topology.dim, dim).array.reshape(-1, per_cell)


def _mesh_tags(mesh: Mesh, dim: int, by_cell: np.ndarray) -> MeshTags:
    tagged = by_cell != UNTAGGED
    indices, first = np.unique(_cell_entities(mesh, dim)[tagged], return_index=True)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    tags = dolfinx.mesh.meshtags(mesh, dim, indices, by_cell[tagged][first])
    tags.name = MeshData._fields[1 + mesh.topology.dim - dim]
    return tags


def mesh_in(given: Mesh | MeshData) -> Mesh:
    mesh = given.mesh if isinstance(given, MeshData) else given
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a DOLFINx Mesh or MeshData, not {type(given).__name__}.")
    return mesh


def collect(given: Mesh | MeshData) -> Cells | None:
    """The whole mesh on rank 0, in the order of `original_cell_index`; None elsewhere."""
    data = given if isinstance(given, MeshData) else MeshData(given, *[None] * 4, {})
    mesh, geometry = data.mesh, data.mesh.geometry
    collected = _collector(mesh)
    tags = {}
    for marked in filter(None, (data.cell_tags, data.facet_tags, data.ridge_tags, data.peak_tags)):
        if marked.values.dtype.kind != "i":
            raise TypeError("Only tags with integer values can be kept. Convert them to np.int32.")
        entities = _cell_entities(mesh, marked.dim)
        values = np.full(entities.max(initial=0) + 1, UNTAGGED, dtype=np.int32)
        values[marked.indices] = marked.values
        tags[marked.dim] = collected(values[entities])
    nodes = collected(_global(geometry.index_map(), geometry.dofmaps[0]))
    vertices = collected(_global(mesh.topology.index_map(0), _cell_entities(mesh, 0)))
    points = _gathered(mesh, geometry.x[: geometry.index_map().size_local]).astype(float)
    if mesh.comm.rank:
        return None
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    names = dict(data.physical_groups or {})
    variant = element.lagrange_variant.name
    shape = mesh.topology.cell_name()
    cells = Cells(shape, element.degree, axis_count(mesh), points, nodes, tags, names, variant)
    return _with_topology(cells, vertices)


def _with_topology(cells: Cells, vertices: np.ndarray) -> Cells:
    """The cells, joined where they share `vertices` but not nodes."""
    if in_use(cells.vertices).size <= in_use(vertices).size:
        return cells
    x = cells.points[cells.vertices]
    positions = np.empty((vertices.max() + 1, 3))
    positions[vertices] = x
    if np.array_equal(positions[vertices], x):
        # A part of a glued mesh need have no seam, but each rank has copies of the shared nodes.
        places = number_places(replace(cells, nodes=vertices), cells.element.points)
        node_at = np.empty(places.max() + 1, dtype=np.int64)
        node_at[places] = cells.nodes
        return replace(cells, nodes=node_at[places])
    vertex_of_node = np.full(len(cells.points), -1)
    vertex_of_node[cells.vertices] = vertices
    return replace(cells, vertex_of_node=vertex_of_node)


def _collector(mesh: Mesh) -> Callable[[np.ndarray], np.ndarray]:
    """What brings rows for the cells to rank 0, in an order that does not depend on the ranks."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    try:
        keys = mesh.topology.original_cell_index[:owned, None]
    except RuntimeError:
        # A submesh has none. The middles of its cells do not depend on the ranks either.
        keys = np.sort(mesh.geometry.x[mesh.geometry.dofmaps[0][:owned]], axis=1).sum(axis=1)
    order = np.lexsort(_gathered(mesh, keys).T)
    return lambda rows: _gathered(mesh, rows[:owned])[order]


def _gathered(mesh: Mesh, local: np.ndarray) -> np.ndarray:
    return np.concatenate(lasting_copy(mesh.comm).gather(local) or [local[:0]])


def _global(index_map: IndexMap, local: np.ndarray) -> np.ndarray:
    return index_map.local_to_global(local.ravel()).reshape(local.shape)
