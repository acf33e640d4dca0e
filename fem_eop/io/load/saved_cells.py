"""The values of a field that a checkpoint or a VTK file has on its own cells."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import cell_dim

from fem_eop._parallel import anywhere, together
from fem_eop.io import elements
from fem_eop.io.checkpoint.checkpoint import SavedState
from fem_eop.io.exchange import Route, bounds, whole_bounds
from fem_eop.io.load import rasters
from fem_eop.io.load.interpolation_points import Targets, loading
from fem_eop.io.locate import Search, batches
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
    cells = _Cells(saved.geometry, saved.element, nodes, coefficients)
    return _evaluate([cells], targets, saved.path)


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
    empty = comm.bcast([(*what, nodes[:0], own[:0]) for *what, nodes, own in kinds])
    parts = [_straightened(comm, *each) for each in kinds or empty]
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
    found = list(vtk.cells_of(arrays)) if "points" in arrays else []
    top = max((cell_dim(kind) for kind, *_ in found), default=0)
    if not top:
        raise ValueError("it holds no cells, or only hidden ones")
    kinds = []
    for block in (Block(*each) for each in found if cell_dim(each[0]) == top):
        ordered, points = to_basix(block, arrays["points"], "vtk")
        if on_cells:
            own = values[block.tags, None]
        else:  # Nodes that a cell lacks get their values as they get their places.
            own = to_basix(block, np.outer(values, [1, 0, 0]), "vtk")[1][ordered.nodes, 0]
        kind, degree = block.cell_type.name, degree_of(block.cell_type, block.nodes.shape[1])
        kinds.append((kind, degree, on_cells, points[ordered.nodes], own))
    return kinds


def _straightened(
    comm: Any, cell: str, degree: int, on_cells: bool, nodes: np.ndarray, values: np.ndarray
) -> _Cells:
    """With only their vertices, if they are straight. A frame's cells have the field's degree."""
    element, linear = elements.lagrange(cell, degree), elements.lagrange(cell, 1)
    vertices = nodes[:, : linear.dim]
    gaps = np.abs(elements.basis_at(linear, element.points) @ vertices - nodes)
    is_curved = anywhere(comm, gaps.max(initial=0) > 1e-14 * np.abs(vertices).max(initial=0))
    geometry, nodes = (element, nodes) if is_curved else (linear, vertices)
    return _Cells(geometry, None if on_cells else element, nodes, values)


def _evaluate(parts: list[_Cells], targets: Targets, path: Path) -> np.ndarray:
    comm, axes = targets.comm, targets.axes
    boxes = [whole_bounds(comm, cells.nodes.reshape(-1, cells.nodes.shape[2])) for cells in parts]
    extent = np.ptp(np.vstack(boxes), axis=0)
    # VTK gives every mesh three coordinates.
    spanned = int(np.flatnonzero(extent > 1e-10 * extent.max()).max(initial=0)) + 1
    targets.refuse_dimension(int(np.clip(axes, spanned, len(extent))), path)
    if parts[0].geometry.points.shape[1] < targets.dimension:
        targets.refuse_dimension(spanned, path)
    points = targets.separate() if parts[0].element is None else targets.shared
    x = points.x[:, :axes]
    middles = x[points.cells].mean(axis=1)[points.origins // np.size(points.cells, 1)]
    nudged = x + _NUDGE * (middles - x)
    values, distance = np.zeros(len(x)), np.full(len(x), np.inf)
    for cells in parts:
        cells = _near(comm, cells._replace(nodes=cells.nodes[..., :axes]), x)
        search = Search(cells.geometry, cells.nodes)
        found, gaps = search.nearest(nudged)
        nearer = np.flatnonzero(gaps < distance)
        distance[nearer] = gaps[nearer]
        for rows in (nearer[batch] for batch in batches(len(nearer))):
            coefficients = cells.coefficients[found[rows]]
            if cells.element is not None:
                reference = search.place(x[rows], found[rows])[0]
                coefficients = coefficients * elements.basis_at(cells.element, reference)
            values[rows] = coefficients.sum(axis=1)
    targets.refuse_outside(x[distance > _DOMAIN_REACH * np.linalg.norm(extent)], path)
    return values[points.cells]


def _near(comm: Any, cells: _Cells, points: np.ndarray) -> _Cells:
    """Those around this rank's `points`, from all ranks."""
    if comm.size == 1:
        return cells
    search = Search(cells.geometry, cells.nodes)
    wanted = [search.reaching(box) for box in comm.allgather(bounds(points))]
    route = Route(comm, np.repeat(np.arange(comm.size), [len(rows) for rows in wanted]))
    rows = np.concatenate(wanted)
    return cells._replace(
        nodes=route.send(cells.nodes[rows]), coefficients=route.send(cells.coefficients[rows])
    )
