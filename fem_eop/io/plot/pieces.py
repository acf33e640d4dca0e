"""Fields as pyvista grids, and grids cut into the straight pieces that matplotlib can draw.

Only VTK's filters are used, never its renderer: without OpenGL that can abort the process.
"""

from dataclasses import dataclass
from typing import Any

import basix
import numpy as np

from fem_eop._parallel import together
from fem_eop.io import elements
from fem_eop.io.grid import VTK_TYPES, Grid, vtk_order
from fem_eop.io.items import Item

_CELL_OF_TYPE = {number: cell for cell, numbers in VTK_TYPES.items() for number in numbers}
_PIECES_ACROSS = 200  # Cells are split until a picture has about this many pieces a side.
_ARROWS_ACROSS = 20


def to_pyvista(u: Any) -> Any:
    """A Function or a UFL expression as a `pyvista.UnstructuredGrid`.

    The values are under `u.name`, or under "value" for an expression. A vector has three columns.
    High degrees and curved cells become VTK's Lagrange cells, and a periodic mesh is unfolded.
    Collective: rank 0 gets the whole grid, and every other rank an empty one.
    """
    import pyvista

    item = Item("The field", u)
    grid = Grid(item.space())
    shares = [grid.points, grid.cells, grid.values(item)]
    parts = [grid.comm.gather(rows) or [rows[:0]] for rows in shares]
    with together(grid.comm):
        points, cells, values = map(np.concatenate, parts)
        counted = np.column_stack([np.full(len(cells), cells.shape[1]), cells])
        types = np.full(len(cells), grid.cell_type, np.uint8)
        whole = pyvista.UnstructuredGrid(counted.ravel(), types, points)
        whole.point_data[item.name] = values if len(values) else values.ravel()
    return whole


def scalar_of(grid: Any) -> tuple[str, np.ndarray]:
    """The name and the values that are drawn of a grid's one field: itself, or its magnitude."""
    ((name, values),) = grid.point_data.items()
    values = np.asarray(values)
    return (name, values) if values.ndim == 1 else (f"|{name}|", np.linalg.norm(values, axis=1))


def arrows(grid: Any) -> np.ndarray | None:
    """For a vector on a flat mesh: rows of x, y and its two components, about evenly spaced."""
    points, values = np.asarray(grid.points), np.asarray(grid.point_data.values()[0])
    extent = np.ptp(points, axis=0)
    if values.shape[1:] != (3,) or extent[2] > 1e-9 * extent.max() or not extent[:2].all():
        return None
    counts = np.maximum(np.rint(_ARROWS_ACROSS * extent[:2] / extent.max()), 4)
    bins, within = np.divmod(
        (points - points.min(axis=0))[:, :2] / extent[:2] * counts * (1 - 1e-9), 1
    )
    order = np.argsort(np.linalg.norm(within - 0.5, axis=1), kind="stable")
    chosen = order[np.unique(bins[order], axis=0, return_index=True)[1]]
    return np.column_stack([points[chosen, :2], values[chosen, :2]])


@dataclass
class Pieces:
    """Segments or triangles with values at their corners, and the box around the whole mesh."""

    points: np.ndarray
    corners: np.ndarray
    values: np.ndarray
    bounds: np.ndarray

    @property
    def is_line(self) -> bool:
        return self.corners.shape[1] == 2

    def is_flat_in(self, dimension: int) -> bool:
        """Whether the mesh extends along the first `dimension` axes only."""
        extent = self.bounds[1] - self.bounds[0]
        return bool((extent[dimension:] <= 1e-9 * extent.max()).all())


def cut(grid: Any, isosurface: float | None = None) -> Pieces:
    """What there is to see of a grid: all of it, or of a volume its boundary or an isosurface."""
    cell = _CELL_OF_TYPE[int(grid.celltypes[0])]
    is_volume = cell in ("tetrahedron", "hexahedron")
    if isosurface is not None and not is_volume:
        raise ValueError(f"An isosurface needs a volume mesh, and this one has {cell} cells.")
    bounds = np.array([grid.points.min(axis=0), grid.points.max(axis=0)], float)
    if not is_volume:
        return Pieces(*_subdivide(grid), bounds)
    # VTK's filters have absolute tolerances, and may round points to single precision.
    size = np.ptp(bounds, axis=0).max()
    scaled = grid.copy()
    scaled.points = (grid.points - bounds[0]) / size
    if isosurface is None:
        points, corners, values = _subdivide(_boundary(scaled))
    else:
        level = scaled.contour([isosurface], scalars=scalar_of(grid)[1])
        points = np.asarray(level.points, float)
        corners = level.triangulate().faces.reshape(-1, 4)[:, 1:]
        values = np.full(len(points), float(isosurface))
    return Pieces(bounds[0] + size * points, corners, values, bounds)


def outlines(grid: Any) -> np.ndarray:
    """Points along each edge of each cell, or each end of an interval."""
    nodes, element = _cells(grid)
    kind = element.cell_type
    edges = [[0, 0], [1, 1]] if kind == basix.CellType.interval else basix.topology(kind)[1]
    ends = basix.geometry(kind)[edges]
    reference = np.linspace(ends[:, 0], ends[:, 1], element.degree + 1, axis=1)
    basis = elements.basis_at(element, reference.reshape(-1, ends.shape[2]))
    return (basis @ np.asarray(grid.points, float)[nodes]).reshape(-1, element.degree + 1, 3)


def _cells(grid: Any) -> tuple[np.ndarray, Any]:
    """Their points in Basix's order, and the element of those."""
    cell = _CELL_OF_TYPE[int(grid.celltypes[0])]
    nodes, degree = np.asarray(grid.cell_connectivity).reshape(grid.n_cells, -1), 1
    while (element := elements.lagrange(cell, degree)).dim < nodes.shape[1]:
        degree += 1
    return nodes[:, np.argsort(vtk_order(cell, element.dim))], element


def _boundary(grid: Any) -> Any:
    """The outer faces of a volume, with the degree of its cells."""
    import pyvista
    from vtkmodules.vtkFiltersGeometry import vtkUnstructuredGridGeometryFilter

    faces = vtkUnstructuredGridGeometryFilter()
    faces.SetInputData(grid)
    faces.MergingOff()
    faces.Update()
    return pyvista.wrap(faces.GetOutput())


def _subdivide(grid: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, corners and values of small straight pieces that follow each cell's polynomial."""
    nodes, element = _cells(grid)
    cells_across = grid.n_cells ** (1 / element.points.shape[1])
    count = max(element.degree, round(_PIECES_ACROSS / cells_across))
    lattice = basix.create_lattice(element.cell_type, count, basix.LatticeType.equispaced, True)
    basis = elements.basis_at(element, lattice)
    points = basis @ np.asarray(grid.points, float)[nodes]
    values = scalar_of(grid)[1][nodes] @ basis.T
    firsts = len(lattice) * np.arange(grid.n_cells)
    corners = firsts[:, None, None] + elements.simplices(lattice, count)
    return points.reshape(-1, 3), corners.reshape(-1, corners.shape[-1]), values.ravel()
