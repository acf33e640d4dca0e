"""Recognises a mesh as a box of spectral elements, from its geometry alone."""

from dataclasses import dataclass
from math import prod

import basix
import numpy as np

from fem_eop._parallel import anywhere
from fem_eop.discrete.space.space import Space
from fem_eop.solvers.box.slabs import Slabs, share_of

# As a share of the box. `Grid.defect` keeps this from limiting the accuracy.
_TOLERANCE = 1e-10
# Cells that differ by less than this share are taken as equal.
_EQUAL = 1e-8
_NO_BOX = "the cells do not fill a box in layers along the axes"

# An axis, and 0 for its lower end or 1 for its upper.
type Side = tuple[int, int]


@dataclass(frozen=True)
class Grid:
    """The dofs of a box, as an array with one axis for each of the box's.

    Attributes:
        places: The flat index of each owned dof in that array.
        slabs: The array, cut along its last axis.
        widths: For each axis, the lengths of its cells.
        defect: By how much the mesh departs from the grid, as a share of a cell.
    """

    shape: tuple[int, ...]
    places: np.ndarray
    slabs: Slabs
    widths: list[np.ndarray]
    periodic: list[bool]
    degree: int
    defect: float

    def has_equal_cells(self, axis: int) -> bool:
        return not np.ptp(self.widths[axis])

    def on(self, sides: set[Side]) -> np.ndarray:
        """Which entries of the flat slab lie on these sides."""
        marks = np.zeros(self.slabs.shape, bool)
        for axis, end in sides:
            layer = np.arange(self.shape[axis]) == end * (self.shape[axis] - 1)
            if axis == len(self.shape) - 1:
                layer = layer[share_of(self.shape[axis], self.slabs.comm)]
            np.moveaxis(marks, axis, 0)[layer] = True
        return marks.ravel()

    def sides_of(self, marked: np.ndarray) -> set[Side] | None:
        """The whole sides that make up the marked dofs, or None if they do not."""
        comm, sides = self.slabs.comm, set[Side]()
        if not anywhere(comm, marked.any()):
            return sides
        marks = self.slabs.from_dofs(marked) > 0
        for axis, size in enumerate(self.shape):
            # An axis needs nodes between its ends.
            for end in range(2 * (size > 3 and not self.periodic[axis])):
                if not anywhere(comm, not marks[self.on({(axis, end)})].all()):
                    sides.add((axis, end))
        return None if anywhere(comm, np.any(marks != self.on(sides))) else sides


def find_grid(space: Space) -> Grid | str:
    """The grid, or the reason why the mesh has none."""
    points, mesh, layout = space.bulk, space.bulk.mesh, space.layout
    dimension, corners = mesh.topology.dim, mesh.geometry.dofmaps[0]
    if mesh.basix_cell() in (basix.CellType.triangle, basix.CellType.tetrahedron):
        return "the cells are not quadrilaterals or hexahedra"
    if mesh.geometry.dim != dimension or corners.shape[1] != 2**dimension:
        return "the mesh is curved"
    if mesh.comm.size > 1 and dimension == 1:
        return "a line cannot be shared among ranks"
    if (points.nodes is None) != (space.problem.weight is not None):
        return "the quadrature is not the default"
    element, dofs = space.problem.space.element.basix_element, space.problem.space.dofmap.list
    degree, reference = element.degree, element.points
    ranks = np.unique(reference.round(10), return_inverse=True)[1].reshape(reference.shape)
    places, shape, widths, periodic, defect = np.zeros(layout.owned, np.int64), [], [], [], 0.0
    for axis in range(dimension):
        if (found := _layers(space, mesh.geometry.x[corners, axis])) is None:
            return _NO_BOX
        lengths, first, direction, is_reversed, misfit = found
        local, last = ranks.T.astype(np.int32)[direction], degree * len(lengths)
        index = first[:, None] * degree + np.where(is_reversed[:, None], degree - local, local)
        ends = np.zeros((2, layout.size))
        ends[0, dofs[index == 0]] = ends[1, dofs[index == last]] = 1
        periodic.append(anywhere(mesh.comm, np.any(layout.gather(ends).min(axis=0) > 0)))
        shape.append(last + (not periodic[-1]))
        index %= shape[-1]
        own = np.zeros((1, layout.size))
        own[0, dofs] = index
        own = layout.share(own[:, : layout.owned])[0].astype(np.int32)
        if anywhere(mesh.comm, not np.array_equal(own[dofs], index)):
            return _NO_BOX
        places = places * shape[-1] + own[: layout.owned]
        widths.append(lengths)
        defect = max(defect, misfit)
    cells = mesh.topology.index_map(dimension).size_global
    if prod(map(len, widths)) != cells or prod(shape) != layout.total:
        return _NO_BOX
    slabs = Slabs(layout.comm, places, tuple(shape), dimension - 1)
    places = places.astype(np.min_scalar_type(-layout.total))
    grid = Grid(tuple(shape), places, slabs, widths, periodic, degree, defect)
    return grid if slabs.is_filled else _NO_BOX


def _layers(
    space: Space, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float] | None:
    """From one coordinate of the cells' corners: the widths of the layers that they form.

    Also each cell's layer, which of its own directions crosses it and whether backwards, and the
    defect.
    """
    layout, mesh = space.layout, space.bulk.mesh
    tolerance = _TOLERANCE * layout.max([(-x).max(initial=-np.inf), x.max(initial=-np.inf)]).sum()
    extents = x[:, [1, 2, 4][: mesh.topology.dim]] - x[:, :1]
    along = np.abs(extents) > tolerance
    # For each direction of the reference cell, which of the corners are on its far side.
    far_side = basix.geometry(mesh.basix_cell())[:, along.argmax(axis=1)].T > 0
    is_reversed = extents.sum(axis=1) < 0
    if anywhere(layout.comm, np.any(along.sum(axis=1) != 1)):
        return None
    planes = _distinct(np.concatenate(layout.comm.allgather(_distinct(x, tolerance))), tolerance)
    first = np.searchsorted(planes, x.min(axis=1) - 2 * tolerance).clip(max=len(planes) - 2)
    nominal = planes[first[:, None] + (far_side != is_reversed[:, None])]
    (misfit,) = layout.max([np.abs(x - nominal).max(initial=0)])
    if misfit > 4 * tolerance:
        return None
    widths = np.diff(planes)
    if np.ptp(widths) <= _EQUAL * widths[0]:
        misfit, widths = misfit + np.ptp(widths), np.full(len(widths), widths.mean())
    return widths, first.astype(np.int32), along.argmax(axis=1), is_reversed, misfit / widths.min()


def _distinct(values: np.ndarray, tolerance: float) -> np.ndarray:
    values = np.unique(values)
    return values[np.diff(values, prepend=-np.inf) > tolerance]
