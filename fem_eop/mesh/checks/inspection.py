"""Checks the mesh that a user brings to a flow, with each rank looking at its own cells."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from fem_eop._parallel import anywhere, lasting_copy, warn
from fem_eop.mesh.cells import axis_count
from fem_eop.mesh.checks.overlaps import overlapping_cells
from fem_eop.mesh.checks.shapes import cell_shapes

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
    _refuse(mesh, overlapping_cells(mesh, shapes.orientation), f"{overlaps} {_REMEDY}")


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
    x, owners = mesh.geometry.x, la.vector(mesh.geometry.index_map(), 3, dtype=np.float64)
    owners.array[:] = x.ravel()
    owners.scatter_forward()
    gap = lasting_copy(mesh.comm).allreduce(
        np.abs(owners.array - x.ravel()).max(initial=0), op=MPI.MAX
    )
    if gap > 1e-12 * lasting_copy(mesh.comm).allreduce(np.abs(x).max(initial=0), op=MPI.MAX):
        warn(
            mesh.comm,
            f"The ranks disagree by up to {gap:.3g} on where their shared nodes are, so the mesh "
            "has gaps and overlaps between them. Move every row of mesh.geometry.x, ghosts "
            "included, by a function of its position.",
        )
