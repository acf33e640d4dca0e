"""Between whole meshes on rank 0 and DOLFINx's distributed ones."""

from collections.abc import Callable, Mapping

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import default_real_type, fem
from dolfinx.common import IndexMap
from dolfinx.mesh import (
    CellType,
    GhostMode,
    Mesh,
    MeshTags,
    create_cell_partitioner,
    create_geometry,
    create_mesh,
    meshtags,
)

from fem_eop._parallel import lasting_copy
from fem_eop.mesh import _cpp
from fem_eop.mesh.cells import UNTAGGED, Cells, axis_count, cells_per_facet, entity_vertices, in_use
from fem_eop.mesh.periodic.gluing import Glued, touches


def distribute(comm: MPI.Comm, whole: Cells | Glued | None) -> tuple[Mesh, dict[int, MeshTags]]:
    """Share out rank 0's mesh. Its rows become `original_cell_index`."""
    cells = whole.cells if isinstance(whole, Glued) else whole
    is_glued, name, degree, variant, gdim, tag_dims = comm.bcast(
        cells
        and (
            isinstance(whole, Glued),
            *(cells.cell_type.name, cells.degree, int(cells.variant), cells.gdim, list(cells.tags)),
        )
    )
    element = _coordinate_element(name, degree, gdim, basix.LagrangeVariant(variant))
    if is_glued:
        mesh = _glued_mesh(comm, whole if isinstance(whole, Glued) else None, element)
    else:
        mesh = _plain_mesh(comm, cells, element)
    rows = comm.gather(mesh.topology.original_cell_index)
    tags = {}
    for dim in tag_dims:
        by_cell = comm.scatter([cells.tags[dim][mine] for mine in rows or ()] if cells else None)
        tags[dim] = _mesh_tags(mesh, dim, by_cell)
    return mesh, tags


def _coordinate_element(
    cell: str, degree: int, gdim: int, variant: basix.LagrangeVariant
) -> basix.ufl._ElementBase:
    # With DOLFINx's own default, straight cells reuse the forms compiled for its meshes.
    variant = variant if degree > 2 else basix.LagrangeVariant.unset
    return basix.ufl.element(
        "Lagrange", cell, degree, variant, shape=(gdim,), dtype=default_real_type
    )


def _compact(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in use, and the cells in terms of those."""
    used = in_use(nodes)
    places = np.empty(used.max(initial=-1) + 1, np.int64)
    places[used] = np.arange(len(used))
    return used, places[nodes]


def _plain_mesh(comm: MPI.Comm, cells: Cells | None, element: basix.ufl._ElementBase) -> Mesh:
    nodes = np.empty((0, element.basix_element.dim), dtype=np.int64)
    x, branches = np.empty((0, *element.reference_value_shape)), 2
    if cells:
        used, nodes = _compact(cells.nodes)
        x = cells.points[used, : cells.gdim]
        if cells.dim < cells.gdim:
            branches = max(2, int(cells_per_facet(cells).max()))
    branches = comm.bcast(branches)
    partitioner = create_cell_partitioner(GhostMode.shared_facet, branches)
    return create_mesh(comm, nodes, element, x, partitioner if comm.size > 1 else None, branches)


def _glued_mesh(comm: MPI.Comm, glued: Glued | None, element: basix.ufl._ElementBase) -> Mesh:
    """The topology of the glued vertices, with the geometry of the unglued nodes.

    DOLFINx gives a shared dof its position in the last local cell that has it. So that this is the
    same on any number of ranks, one rank has all cells at the seams, sorted, and none has ghosts.
    """
    cell_type, (gdim,) = CellType[element.cell_type.name], element.reference_value_shape
    vertices = np.empty((0, len(entity_vertices(cell_type, 0))), dtype=np.int64)
    x, owners = np.empty((0, gdim)), np.empty(0, dtype=np.int32)
    if glued:
        used, vertices = _compact(glued.vertex_of_node[glued.cells.vertices])
        x, owners = np.zeros((used.size, gdim)), _owners(glued, comm.size)
    linear = _coordinate_element(cell_type.name, 1, gdim, basix.LagrangeVariant.unset)
    partitioner = _cpp.fixed_partitioner(owners) if comm.size > 1 else None
    unsorted = create_mesh(comm, vertices, linear, x, partitioner).topology

    rows = comm.gather(unsorted.original_cell_index)
    order, x, used, nodes = comm.scatter(
        [_share(glued, mine) for mine in rows or ()] if glued else None
    )
    cell_vertices = unsorted.connectivity(unsorted.dim, 0).array.reshape(-1, vertices.shape[1])
    topology = _cpp.create_topology(
        cell_type,
        unsorted.index_map(0),
        unsorted.index_map(unsorted.dim),
        cell_vertices[order],
        unsorted.original_cell_index[order],
    )
    coordinate_map = fem.coordinate_element(element.basix_element)
    geometry = create_geometry(IndexMap(comm, used.size), nodes, coordinate_map, x, used)
    return _cpp.join(comm, topology, geometry, element)


def _share(glued: Glued, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The order of one rank's cells, and their coordinates, nodes and local nodes."""
    cells = glued.cells
    priority = np.zeros(len(rows), dtype=int)
    for seam in glued.seams:
        priority += np.isin(cells.vertices[rows], seam.source).any(axis=1)
        priority -= np.isin(cells.vertices[rows], seam.target).any(axis=1)
    # Away from the seams, keep the order that DOLFINx chose for the cache.
    at_seam = touches(cells, [side for seam in glued.seams for side in seam])[rows]
    order = np.lexsort((np.where(at_seam, rows, -1), priority))
    used, nodes = _compact(cells.nodes[rows[order]])
    x = np.ascontiguousarray(cells.points[used, : cells.gdim], dtype=default_real_type)
    return order, x, used, nodes.astype(np.int32)


def _owners(glued: Glued, ranks: int) -> np.ndarray:
    """Rank 0 takes the seams; coordinate bisection fills it up and shares out the rest."""
    cells = glued.cells
    owners = np.zeros(len(cells.nodes), dtype=np.int32)
    if cells.dim == 1:
        # Without ghosts, DOLFINx would take the points between ranks for boundary.
        return owners
    free = np.flatnonzero(~touches(cells, [side for seam in glued.seams for side in seam]))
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
    return meshtags(mesh, dim, indices, by_cell[tagged][first])


def _collector(mesh: Mesh) -> Callable[[np.ndarray], np.ndarray]:
    """What brings rows for the cells to rank 0, in an order that does not depend on the ranks."""
    owned, geometry = mesh.topology.index_map(mesh.topology.dim).size_local, mesh.geometry
    try:
        keys = mesh.topology.original_cell_index[:owned, None]
    except RuntimeError:
        # A submesh has none. The middles of its cells do not depend on the ranks either.
        keys = np.sort(geometry.x[geometry.dofmaps[0][:owned]], axis=1).sum(axis=1)
    order = np.lexsort(_gathered(lasting_copy(mesh.comm), keys).T)
    return lambda rows: _gathered(lasting_copy(mesh.comm), rows[:owned])[order]


def _gathered(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    return np.concatenate(comm.gather(local) or [local[:0]])


def _global(index_map: IndexMap, local: np.ndarray) -> np.ndarray:
    return index_map.local_to_global(local.ravel()).reshape(local.shape)


def collect_vertices(mesh: Mesh) -> np.ndarray:
    """For the cells that `collect` gives, their vertices in the topology, which may be glued."""
    return _collector(mesh)(_global(mesh.topology.index_map(0), _cell_entities(mesh, 0)))


def collect(mesh: Mesh, tags: Mapping[int, MeshTags]) -> Cells | None:
    """The whole mesh on rank 0, in the order of `original_cell_index`; None elsewhere."""
    topology, geometry, comm, collected = (
        mesh.topology,
        mesh.geometry,
        lasting_copy(mesh.comm),
        _collector(mesh),
    )
    nodes = collected(_global(geometry.index_map(), geometry.dofmaps[0]))
    points = _gathered(comm, geometry.x[: geometry.index_map().size_local]).astype(float)
    by_cell = {}
    for dim, marked in tags.items():
        entities = _cell_entities(mesh, dim)
        values = np.full(entities.max(initial=0) + 1, UNTAGGED, dtype=np.int32)
        values[marked.indices] = marked.values
        by_cell[dim] = collected(values[entities])
    if comm.rank:
        return None
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return Cells(
        topology.cell_type,
        element.degree,
        axis_count(mesh),
        points,
        nodes,
        by_cell,
        element.lagrange_variant,
    )
