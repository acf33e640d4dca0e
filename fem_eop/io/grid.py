"""A space's mesh as VTK sees it: Lagrange cells with evenly spaced points, unfolded."""

import math

import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType, Mesh

from fem_eop._parallel import lasting_copy
from fem_eop.io import elements
from fem_eop.io.exchange import Route, compact, row_starts, sums
from fem_eop.io.items import Item, is_nodal
from fem_eop.mesh.cells import owned_cells

# VTK's numbers for the linear cell, and for the Lagrange cell of any degree.
VTK_TYPES = {
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}


def vtk_order(cell: str, point_count: int) -> np.ndarray:
    """For each point of a VTK cell, its number in Basix's element."""
    return np.argsort(cell_perm_vtk(CellType[cell], point_count))


class CellPoints:
    """The same reference points in every owned cell, merged where they coincide.

    `labels` has a row for each cell. Points merge if they have the same label *and* position, so
    the two sides of a periodic seam stay apart, and so do those of a slit.

    Attributes:
        x: The distinct points, with three coordinates.
        cells: For each cell, its rows of `x`.
        origins: For each row of `x`, its place in the flattened `cells`.
    """

    def __init__(self, mesh: Mesh, reference: np.ndarray, labels: np.ndarray) -> None:
        basis = elements.basis_at(elements.geometry_element(mesh), reference)
        nodes = mesh.geometry.dofmaps[0][: len(labels)]
        axes = [(axis[nodes] @ basis.T).ravel() for axis in mesh.geometry.x.T]
        tolerance = np.repeat(elements.rounding(mesh)[: len(labels)], len(reference))
        self.origins, numbers = _merge(labels.ravel(), axes, tolerance)
        self.x = np.column_stack([axis[self.origins] for axis in axes])
        self.tolerance = tolerance[self.origins]
        self.cells = numbers.reshape(labels.shape)


def _merge(
    labels: np.ndarray, axes: list[np.ndarray], tolerance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One point of each group that shares a label and a position, and each point's group."""
    leaders = np.arange(len(labels))
    waiting = leaders.copy()
    leader_of_label = np.empty(labels.max(initial=-1) + 1, np.int64)
    while len(waiting):
        leader_of_label[labels[waiting]] = waiting
        leaders[waiting] = candidates = leader_of_label[labels[waiting]]
        apart = np.zeros(len(waiting), bool)
        for axis in axes:
            apart |= np.abs(axis[waiting] - axis[candidates]) > tolerance[waiting]
        waiting = waiting[apart]
    leads = leaders == np.arange(len(labels))
    numbers = compact(np.cumsum(leads) - 1, len(labels))
    return compact(np.flatnonzero(leads), len(labels)), numbers[leaders]


def _turn_upright(mesh: Mesh, reference: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Mirror left-handed cells, in which VTK would find negative volumes and inner faces."""
    dimension = mesh.topology.dim
    if dimension == 1 or dimension != mesh.geometry.dim:
        return cells
    geometry = elements.geometry_element(mesh)
    slopes = geometry.tabulate(1, reference.mean(axis=0, keepdims=True))[1:, 0, :, 0]
    nodes = mesh.geometry.dofmaps[0][: len(cells)]
    jacobians = np.stack([axis[nodes] @ slopes.T for axis in mesh.geometry.x.T[:dimension]], 1)
    swapped = reference[:, [1, 0, 2][:dimension]]
    mirror = np.abs(swapped[:, None] - reference).sum(axis=2).argmin(axis=1)
    return np.where(np.linalg.det(jacobians)[:, None] < 0, cells[:, mirror], cells)


class Grid:
    """This rank's share of one conforming grid, in which each point and each cell occurs once.

    Attributes:
        points: This rank's points. Those of all ranks, end to end, are the grid's.
        cells: For each owned cell, the numbers of its points in the whole grid, in VTK's order.
        cell_type: VTK's number for the cells.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        mesh, field = space.mesh, elements.describe_field(space)
        self.comm = lasting_copy(mesh.comm)
        degree = max(field["degree"], mesh.geometry.cmaps[0].degree)
        self.cell_type = VTK_TYPES[field["cell"]][degree > 1]
        self._reference = reference = elements.lagrange(field["cell"], degree).points

        # The dofs of a continuous space of the grid's degree say which points neighbours share.
        reusable = degree == field["degree"] and not field["dof_ordering"]
        dofmap = (space if reusable else fem.functionspace(mesh, ("Lagrange", degree))).dofmap
        dofs = dofmap.list[: owned_cells(mesh)]
        local = CellPoints(mesh, reference, dofs)
        self._origins, self._local = local.origins, local.cells

        # The owner of a dof merges what its neighbours know of it.
        labels = elements.global_numbers(dofmap.index_map)[dofs.ravel()[local.origins]]
        starts = row_starts(self.comm, dofmap.index_map.size_local)
        self._route = Route(self.comm, np.searchsorted(starts, labels, side="right") - 1)
        arrived = self._route.send(local.x)
        self._kept, self._numbers = _merge(
            self._route.send(labels) - starts[self.comm.rank],
            list(arrived.T),
            self._route.send(local.tolerance),
        )
        self.points = arrived[self._kept]
        starts = row_starts(self.comm, len(self.points))
        numbers = compact(self._numbers + starts[self.comm.rank], starts[-1])
        upright = _turn_upright(mesh, reference, local.cells)
        ordered = upright[:, vtk_order(field["cell"], len(reference))]
        self.cells = self._route.reply(numbers)[ordered]

    def values(self, item: Item) -> np.ndarray:
        """Its values at `points`, with the mean over the cells where it jumps. Collective.

        Vectors and square tensors are padded to VTK's three dimensions.
        """
        rows = item.in_cells(self._reference).reshape(-1, math.prod(item.shape))
        if is_nodal(item.expression) and not item.expression.ufl_element().discontinuous:
            values = self._route.send(rows[self._origins])[self._kept]
        else:
            own = sums(self._local.ravel(), np.insert(rows, 0, 1, axis=1), len(self._origins))
            totals = sums(self._numbers, self._route.send(own), len(self.points))
            values = totals[:, 1:] / totals[:, :1]
        if not item.shape:
            return values[:, 0]
        values = values.reshape(len(values), *item.shape)
        if len(item.shape) <= 2 and len(set(item.shape)) == 1:
            values = np.pad(values, [(0, 0), *((0, max(3 - n, 0)) for n in item.shape)])
        return values.reshape(len(values), math.prod(values.shape[1:]))
