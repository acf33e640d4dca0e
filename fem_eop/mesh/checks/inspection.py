"""Checks the mesh that a user brings to a flow, with each rank looking at its own cells."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from fem_eop._parallel import anywhere, lasting_copy, warn
from fem_eop.mesh.cells import axis_count, basis_at, entity_vertices, lagrange, scramble
from fem_eop.mesh.checks.shapes import cell_shapes, facet_sides

# On a surface or a curve, cells that leave a facet within about this angle lie on each other.
_SAME_ANGLE = 1e-6
_REMEDY = (
    "If you moved mesh.geometry.x, move it less or more smoothly. If DOLFINx refined or rewrote a "
    "periodic mesh, do that before gluing it: build it with periodic=False, refine it, and then "
    "call make_periodic. Otherwise repair the mesh, or generate it again."
)


def inspect_mesh(mesh: Mesh) -> None:
    """Refuse flat, tangled and overlapping cells, on all ranks together."""
    x, dim = mesh.geometry.x, mesh.topology.dim
    if anywhere(mesh.comm, not np.isfinite(x).all()):
        raise ValueError(
            "The mesh has a coordinate that is NaN or infinite: check what you wrote into "
            "mesh.geometry.x, where a mapping may have divided by zero."
        )
    _warn_if_torn(mesh)
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
    shapes = cell_shapes(element, x[:, : axis_count(mesh)], nodes, _samples(element, dim))
    refuse_cells(mesh, shapes.is_flat, f"is flat. {_REMEDY}")
    tangled = "is tangled: it is not convex, or so curved that part of it is inside out."
    refuse_cells(mesh, shapes.is_tangled, f"{tangled} {_REMEDY}")
    overlaps = "overlaps a neighbour: the mesh is folded there, or has a cell twice."
    _refuse(mesh, _overlapping(mesh, shapes.orientation), f"{overlaps} {_REMEDY}")


def refuse_cells(mesh: Mesh, is_faulty: np.ndarray, fault: str) -> None:
    """Raise on all ranks if any has a faulty cell among those that it owns."""
    nodes = mesh.geometry.dofmaps[0][np.flatnonzero(is_faulty)]
    _refuse(mesh, mesh.geometry.x[nodes].mean(axis=1), fault)


def _refuse(mesh: Mesh, middles: np.ndarray, fault: str) -> None:
    # The lowest place is the same on any number of ranks.
    lowest = middles[np.lexsort(middles.T[::-1])[:1], : axis_count(mesh)].tolist()
    if places := lasting_copy(mesh.comm).allreduce(lowest):
        place = ", ".join(f"{x:.6g}" for x in min(places))
        raise ValueError(f"The mesh's cell at ({place}) {fault}")


def _samples(element: basix.finite_element.FiniteElement, dim: int) -> np.ndarray:
    """Enough points to determine the Jacobian's determinant. It is often least at a corner."""
    if element.dim == dim + 1:
        return element.points[:1]
    is_simplex = len(basix.geometry(element.cell_type)) == dim + 1
    degree = dim * (element.degree - 1) if is_simplex else dim * element.degree - 1
    # A curved cell can fold between those points, so it gets more.
    steps = degree if element.degree == 1 else degree + 1 if dim == 3 else 4 * degree
    return basix.create_lattice(element.cell_type, steps, basix.LatticeType.equispaced, True)


def _warn_if_torn(mesh: Mesh) -> None:
    if mesh.comm.size == 1:
        return
    comm, x = lasting_copy(mesh.comm), mesh.geometry.x
    owners = la.vector(mesh.geometry.index_map(), 3, dtype=np.float64)
    owners.array[:] = x.ravel()
    owners.scatter_forward()
    gap = comm.allreduce(np.abs(owners.array - x.ravel()).max(initial=0), op=MPI.MAX)
    if gap > 1e-12 * comm.allreduce(np.abs(x).max(initial=0), op=MPI.MAX):
        warn(
            mesh.comm,
            f"The ranks disagree by up to {gap:.3g} on where their shared nodes are, so the mesh "
            "has gaps and overlaps between them. Move every row of mesh.geometry.x, ghosts "
            "included, by a function of its position.",
        )


def _overlapping(mesh: Mesh, orientation: np.ndarray) -> np.ndarray:
    """The middles of cells on the same side of a facet as another. Each is on some rank."""
    topology = mesh.topology
    comm = lasting_copy(mesh.comm)
    dim = topology.dim
    local = entity_vertices(topology.cell_type, dim - 1)
    vertex_map = topology.index_map(0)
    reference = lagrange(topology.cell_type, 1).points
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    corners = basis_at(element, reference).argmax(axis=1)[local]
    x = mesh.geometry.x
    nodes = mesh.geometry.dofmaps[0][: len(orientation)]
    vertices = topology.connectivity(dim, 0).array.reshape(-1, len(reference))[: len(nodes)]
    count = vertex_map.size_local + vertex_map.num_ghosts
    numbers = vertex_map.local_to_global(np.arange(count, dtype=np.int32))

    is_manifold = dim < axis_count(mesh)
    if is_manifold:
        sides = _directions(x, nodes, corners)
    else:
        sides = facet_sides(topology.cell_type, numbers[vertices.T].T, orientation).T

    # A hash of each facet and side picks out the few that need a closer look.
    hashes = scramble(numbers.astype(np.uint64))[vertices.T]
    keys = sides.astype(np.uint64)
    for column in local.T:
        keys += hashes[column]
    ordered = np.sort(keys, axis=None)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    is_suspect = np.isin(keys, repeated) if repeated.size else np.zeros(keys.shape, dtype=bool)
    if comm.size > 1:
        is_suspect |= _is_shared(vertex_map)[vertices.T][local].all(axis=1)
    facet, cell = np.nonzero(is_suspect)

    # With its place in its name, a facet on a seam is two, so a seam may mirror.
    names = np.column_stack(
        [
            np.sort(numbers[vertices[cell[:, None], local[facet]]], axis=1),
            sides[facet, cell].astype(np.int64),
            (_middles(x, nodes[cell[:, None], corners[facet]]) + 0.0).view(np.int64),
        ]
    )
    arrays = (names, _middles(x, nodes[cell]), hashes[:, cell].sum(axis=0))
    ranks = keys[facet, cell] % np.uint64(comm.size)
    order = np.argsort(ranks)
    ends = np.searchsorted(ranks[order], np.arange(1, comm.size))
    parcels = [[array[rows] for array in arrays] for rows in np.split(order, ends)]
    names, middles, cells = map(np.concatenate, zip(*comm.alltoall(parcels), strict=True))

    order = np.lexsort(names.T)
    names, middles, cells = names[order], middles[order], cells[order]
    overlaps = (names[1:] == names[:-1]).all(axis=1)
    if is_manifold:
        # The two faces of a slit are meant to lie on each other, and do so cell by cell.
        overlaps &= (middles[1:] != middles[:-1]).any(axis=1) | (cells[1:] == cells[:-1])
    return np.concatenate([middles[1:][overlaps], middles[:-1][overlaps]])


def _middles(x: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The mean of each row's points, the same to the last bit in any order."""
    return np.sort(x[nodes], axis=1).sum(axis=1) / nodes.shape[1]


def _directions(x: np.ndarray, nodes: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """A number (facet, cell) for the direction in which a surface or a curve leaves the facet."""
    points = np.ascontiguousarray(x.T).take(nodes.T, axis=1)
    middles = points.mean(axis=1)
    bins = np.zeros((len(corners), len(nodes)), dtype=np.int64)
    for row, ends in zip(bins, corners, strict=True):
        inward = middles - points[:, ends[0]]
        if len(ends) == 2:
            edge = points[:, ends[1]] - points[:, ends[0]]
            inward -= edge * (inward * edge).sum(axis=0) / (edge**2).sum(axis=0).clip(min=1e-300)
        inward /= _SAME_ANGLE * np.sqrt((inward**2).sum(axis=0)).clip(min=1e-290)
        for component in np.rint(inward).astype(np.int64):
            row[:] = (row << 21) + component
    return bins


def _is_shared(index_map: IndexMap) -> np.ndarray:
    """Which of this rank's indices another rank has too."""
    copies = la.vector(index_map, dtype=np.float64)
    copies.array[:] = 1
    copies.scatter_reverse(la.InsertMode.add)
    copies.scatter_forward()
    return copies.array > 1
