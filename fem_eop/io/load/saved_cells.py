"""The values of a field that a checkpoint or a VTK file has on its own cells."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import cell_dim

from fem_eop import _sizes
from fem_eop._parallel import anywhere, together
from fem_eop.io import elements
from fem_eop.io.checkpoint.checkpoint import SavedState
from fem_eop.io.exchange import Route
from fem_eop.io.grid import CellPoints
from fem_eop.io.load import rasters
from fem_eop.io.load.interpolation_points import (
    Targets,
    bounds,
    loading,
    refuse_dimension,
    refuse_outside,
)
from fem_eop.mesh.formats import vtk
from fem_eop.mesh.formats.contents import Block
from fem_eop.mesh.formats.isolation import labelled
from fem_eop.mesh.read.ordering import degree_of, to_basix

# On a coarse mesh, a fraction of a cell would be too much of the domain to pass as rounding.
_DOMAIN_REACH = 0.02
# A point is sought this share of the way to its cell's middle, which tells a slit's sides apart.
_NUDGE = 1e-7

# Which of a file's fields is meant.
type Choice = Callable[[list[str], Path], int]


class _Cells(NamedTuple):
    """This rank's share of those of one kind, with the `element` None if each has one value."""

    geometry: Any
    element: Any
    nodes: np.ndarray
    coefficients: np.ndarray


def of_checkpoint(saved: SavedState, choose: Choice, targets: Targets) -> np.ndarray:
    comm, key = saved.comm, f"nodal/phi/0/{choose(saved.field_names, saved.path)}"
    share = np.arange(*(saved.cell_count * (comm.rank + i) // comm.size for i in (0, 1)))
    nodes = saved.rows("mesh/nodes", saved.cell_nodes(share))
    coefficients = saved.rows(key, saved.cell_dofs(share))[..., 0]
    return _evaluate(
        [_Cells(saved.geometry, saved.element, nodes, coefficients)], targets, saved.path
    )


def of_vtk(path: Path, arrays: vtk.Arrays, choose: Choice, targets: Targets) -> np.ndarray:
    """Rank 0 has the file's `arrays`."""
    comm, image, kinds = targets.comm, None, []
    with together(comm):
        if comm.rank == 0:
            values, on_cells = _field(arrays, choose, path)
            with loading(path):
                if "extent" in arrays:
                    image = rasters.Image.of(arrays, values, on_cells)
                else:
                    kinds = _kinds(arrays, values, on_cells)
    if image := comm.bcast(image):
        return image.at(targets, path)
    parts = []
    for k, (cell, degree, on_cells) in enumerate(comm.bcast([each[:3] for each in kinds])):
        element = elements.lagrange(cell, degree)
        given = (
            kinds[k][3:]
            if kinds
            else (np.zeros((0, element.dim, 3)), np.zeros((0, 1 if on_cells else element.dim)))
        )
        parts.append(_straightened(comm, _Cells(element, None if on_cells else element, *given)))
    return _evaluate(parts, targets, path)


def _field(arrays: vtk.Arrays, choose: Choice, path: Path) -> tuple[np.ndarray, bool]:
    """The values, and whether they belong to cells. Those of points go first."""
    found = {name: (x, False) for name, x in labelled(arrays, "point ").items()}
    found |= {name: (x, True) for name, x in labelled(arrays, "cell ").items() if name not in found}
    names = [name for name in found if not name.startswith(("vtkGhost", "vtkOriginal", "vtkValid"))]
    name = names[choose(names, path)]
    if found[name][0].ndim > 1:
        raise ValueError(f"{name!r} in {path} has several components. Name a scalar field.")
    return found[name][0].astype(float), found[name][1]


def _kinds(arrays: vtk.Arrays, values: np.ndarray, on_cells: bool) -> list[tuple]:
    """For each kind of cell of the highest dimension: what it is, its nodes and its values."""
    found, kinds = list(vtk.cells_of(arrays)) if "points" in arrays else [], []
    top = max((cell_dim(kind) for kind, *_ in found), default=0)
    if not top:
        raise ValueError("it holds no cells, or only hidden ones")
    for kind, nodes, cells in (each for each in found if cell_dim(each[0]) == top):
        # Nodes that a cell lacks get their values as they get their places.
        block, points = to_basix(Block(kind, nodes, cells), arrays["points"], "vtk")
        own = (
            values[cells, None]
            if on_cells
            else to_basix(Block(kind, nodes, cells), np.outer(values, [1, 0, 0]), "vtk")[1][
                block.nodes, 0
            ]
        )
        kinds.append(
            (kind.name, degree_of(kind, nodes.shape[1]), on_cells, points[block.nodes], own)
        )
    return kinds


def _straightened(comm: Any, cells: _Cells) -> _Cells:
    """With only their vertices, if they are straight. A frame's cells have the field's degree."""
    linear = elements.lagrange(cells.geometry.cell_type.name, 1)
    vertices = cells.nodes[:, : linear.dim]
    gaps = np.abs(elements.basis_at(linear, cells.geometry.points) @ vertices - cells.nodes)
    is_curved = anywhere(comm, gaps.max(initial=0) > 1e-14 * np.abs(vertices).max(initial=0))
    return cells if is_curved else cells._replace(geometry=linear, nodes=vertices)


def _evaluate(parts: list[_Cells], targets: Targets, path: Path) -> np.ndarray:
    from fem_eop.io.locate import Location  # SciPy's trees are slow to import.

    comm, axes = targets.comm, targets.axes
    own = [bounds(cells.nodes.reshape(-1, cells.nodes.shape[2])) for cells in parts]
    corners = np.concatenate(comm.allgather(own))
    extent = corners[:, 1].max(axis=0) - corners[:, 0].min(axis=0)
    # VTK gives every mesh three coordinates.
    spanned = int(np.flatnonzero(extent > 1e-10 * extent.max()).max(initial=0)) + 1
    refuse_dimension(targets, int(np.clip(axes, spanned, len(extent))), path)
    if parts[0].geometry.points.shape[1] < targets.dimension:
        refuse_dimension(targets, spanned, path)
    points = targets.separate if parts[0].element is None else targets.shared
    x, nudged = points.x[:, :axes], _nudged(points)[:, :axes]
    values, distance = np.zeros(len(x)), np.full(len(x), np.inf)
    for cells in parts:
        cells = _near(comm, cells._replace(nodes=cells.nodes[..., :axes]), x)
        found = Location(cells.geometry, cells.nodes, nudged)
        nearer = np.flatnonzero(found.distance < distance)
        distance[nearer] = found.distance[nearer]
        for batch in (
            np.array_split(nearer, len(nearer) // _sizes.SEARCH_BATCH + 1) if len(nearer) else ()
        ):
            coefficients = cells.coefficients[found.cell[batch]]
            if cells.element is not None:
                coefficients = coefficients * elements.basis_at(
                    cells.element, found.moved(batch, x[batch])
                )
            values[batch] = coefficients.sum(axis=1)
    refuse_outside(targets, x[distance > _DOMAIN_REACH * np.linalg.norm(extent)], path)
    rasters.require_finite(comm, values, path)
    return values[points.cells]


def _nudged(points: CellPoints) -> np.ndarray:
    middles = points.x[points.cells].mean(axis=1)[points.origins // np.size(points.cells, 1)]
    return points.x + _NUDGE * (middles - points.x)


def _near(comm: Any, cells: _Cells, points: np.ndarray) -> _Cells:
    """Those around this rank's `points`, from all ranks."""
    from fem_eop.io.locate import reach_boxes

    if comm.size == 1:
        return cells
    lower, upper, _ = reach_boxes(cells.nodes)
    wanted = [
        np.flatnonzero(((lower <= high) & (low <= upper)).all(axis=1))
        for low, high in comm.allgather(bounds(points))
    ]
    route = Route(comm, np.repeat(np.arange(comm.size), [len(rows) for rows in wanted]))
    rows = np.concatenate(wanted)
    return cells._replace(
        nodes=route.send(cells.nodes[rows]), coefficients=route.send(cells.coefficients[rows])
    )
