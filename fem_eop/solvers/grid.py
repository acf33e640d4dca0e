"""Recognises a mesh as a box of spectral elements, from its geometry alone."""

from dataclasses import dataclass

import basix
import numpy as np

from fem_eop.discrete.space import Space

# As a share of the box. The grid only preconditions, so this does not limit the accuracy.
_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Grid:
    """The dofs of a box, as an array with one axis for each of the box's.

    Attributes:
        widths: For each axis, the lengths of its cells.
    """

    dofs: np.ndarray
    widths: list[np.ndarray]
    periodic: list[bool]
    degree: int


def find_grid(space: Space) -> Grid | None:
    """The grid, or None unless one rank holds a whole box, with a weight or points on nodes."""
    points, mesh = space.bulk, space.bulk.mesh
    dimension, corners = mesh.topology.dim, mesh.geometry.dofmaps[0]
    is_candidate = (
        mesh.comm.size == 1
        and (points.nodes is None) == (space.problem.weight is not None)
        and mesh.geometry.dim == dimension
        and corners.shape[1] == 2**dimension
        and mesh.basix_cell() not in (basix.CellType.triangle, basix.CellType.tetrahedron)
    )
    if not is_candidate:
        return None
    element = space.problem.space.element.basix_element
    degree, reference = element.degree, element.points
    ranks = np.unique(reference.round(10), return_inverse=True)[1].reshape(reference.shape)
    # For each direction of the reference cell, which of the corners are on its far side.
    far_side = basix.geometry(mesh.basix_cell()).T

    indices, widths = [], []
    for axis in range(dimension):
        x = mesh.geometry.x[corners, axis]
        tolerance = _TOLERANCE * np.ptp(x)
        extents = x[:, [1, 2, 4][:dimension]] - x[:, :1]
        along = np.abs(extents) > tolerance
        is_affine = np.abs(x[:, :1] + extents @ far_side - x).max() <= 4 * tolerance
        if not is_affine or np.any(along.sum(axis=1) != 1):
            return None
        planes = np.unique(x)
        planes = planes[np.append(True, np.diff(planes) > tolerance)]
        first, last = (np.searchsorted(planes, v - tolerance) for v in (x.min(1), x.max(1)))
        if np.any(last != first + 1):
            return None
        local = ranks.T.astype(np.int32)[along.argmax(axis=1)]
        local = np.where((extents.sum(axis=1) > 0)[:, None], local, degree - local)
        indices.append((first.astype(np.int32)[:, None] * degree + local).ravel())
        widths.append(np.diff(planes))
    if np.prod([float(len(w)) for w in widths]) != len(corners):
        return None

    dofs = np.full([degree * len(w) + 1 for w in widths], -1, dtype=np.intp)
    dofs[tuple(indices)] = space.problem.space.dofmap.list.ravel()
    periodic = [np.array_equal(dofs.take(0, a), dofs.take(-1, a)) for a in range(dimension)]
    dofs = dofs[tuple(slice(None, -1 if glued else None) for glued in periodic)]
    if not np.array_equal(np.sort(dofs, axis=None), np.arange(space.layout.size)):
        return None
    return Grid(dofs, widths, periodic, degree)
