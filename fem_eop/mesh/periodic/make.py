"""Periodicity for any mesh whose opposite sides match."""

from typing import Any

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fem_eop._parallel import lasting_copy, together
from fem_eop.mesh.boxes import periodic_flags
from fem_eop.mesh.cells import Cells, axis_count
from fem_eop.mesh.distribute import collect, distribute, mesh_in
from fem_eop.mesh.periodic.sides import glue_axes, glue_shifts


def make_periodic[M: (Mesh, MeshData)](
    mesh: M, periodic: ArrayLike = True, *, shifts: ArrayLike | None = None
) -> M:
    """A copy of the mesh with opposite sides glued, so that all its function spaces are periodic.

    The sides must be meshed alike. Rank 0 holds the whole mesh for a moment.

    Args:
        mesh: A mesh, or a `MeshData` such as `read_mesh` returns. The result is of the same kind,
            and keeps the tags. Two named sides that become one seam get the same tag.
        periodic: Along which axes to glue the faces of the bounding box: one bool, or one for each.
        shifts: Instead of axes, the vectors that each take a side onto its partner, such as the
            two of a parallelogram or the three of a hexagon. Their sums are glued too, so the
            lattice's own serve for the jagged sides of a polycrystal.
    """
    plain = mesh_in(mesh)
    count = axis_count(plain)
    if plain.geometry.dim > count:
        # `uniform_refine` reports three axes for any mesh, so they may be given.
        periodic, shifts = (_first(count, given) for given in (periodic, shifts))
    axes = np.flatnonzero(periodic_flags(periodic, count)).tolist()
    if shifts is not None and periodic is not True:
        raise ValueError("Give either `periodic` or `shifts`, not both.")
    vectors = None if shifts is None else _vectors(shifts, count)
    if not axes:
        return mesh
    cells = collect(mesh)
    with together(plain.comm):
        cells = cells and _glued(cells, axes, vectors)
    result = distribute(lasting_copy(plain.comm), cells)
    result.mesh.name = plain.name
    return result if isinstance(mesh, MeshData) else result.mesh


def _glued(cells: Cells, axes: list[int], shifts: np.ndarray | None) -> Cells:
    if cells.vertex_of_node is not None:
        raise ValueError(
            "The mesh is periodic already. Build or read it with periodic=False, and glue all its "
            "sides in one call."
        )
    try:
        return glue_axes(cells, axes) if shifts is None else glue_shifts(cells, shifts)
    except ValueError as error:
        raise ValueError(f"Cannot make the mesh periodic: {error}.") from None


def _first(count: int, given: Any) -> Any:
    """Flags or vectors without the entries beyond `count` axes, if those are all 0."""
    entries = np.array(given, dtype=object)
    is_padded = entries.ndim and not entries[..., count:].any()
    return entries[..., :count].tolist() if is_padded else given


def _vectors(shifts: ArrayLike, gdim: int) -> np.ndarray:
    expected = (
        f"`shifts` must be a list of non-zero vectors with {gdim} components, not {shifts!r}."
    )
    try:
        vectors = np.atleast_2d(np.asarray(shifts, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(expected) from None
    if vectors.shape[1:] != (gdim,) or not (np.isfinite(vectors).all() and vectors.any(1).all()):
        raise ValueError(expected)
    return vectors
