"""Uniform boxes in one, two and three dimensions, periodic along any axes."""

import itertools
import math
from collections.abc import Sequence

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import default_real_type, fem
from dolfinx.mesh import CellType, Mesh, cell_dim, create_geometry
from numpy.typing import ArrayLike

from fem_eop._parallel import installed_memory, lasting_copy
from fem_eop.mesh import _cpp
from fem_eop.mesh.lattice import Axis, Numbering, number_sites, split_cells

_CELL_TYPES = {
    1: [CellType.interval],
    2: [CellType.quadrilateral, CellType.triangle],
    3: [CellType.hexahedron, CellType.tetrahedron],
}
_BYTES_PER_CELL_VERTEX = 45


def box(
    lower: ArrayLike,
    upper: ArrayLike,
    cells: ArrayLike,
    *,
    periodic: ArrayLike = False,
    cell_type: CellType | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Mesh:
    """A uniform mesh of the box from `lower` to `upper`.

    Every function space on a periodic box is periodic, with no constraints. A dof on a seam takes
    its position from the lower side, on any number of ranks: `Function.interpolate` samples data
    on lower ≤ x < upper.

    Args:
        lower: The lowest corner; in one dimension it may be a number.
        upper: The highest corner.
        cells: How many cells lie along each axis; at least 3 along a periodic one.
        periodic: One bool, or one for each axis.
        cell_type: Intervals, quadrilaterals or hexahedra by default. With `CellType.triangle` or
            `CellType.tetrahedron`, each cell is cut into 2 or 6.
        comm: The ranks that share the mesh.
    """
    comm = checked_communicator(comm)
    lower, upper = _corners(lower, upper)
    counts = _counts(cells, lower.size)
    wraps = _periodic_axes(periodic, counts)
    cell_type = _cell_type(cell_type, lower.size)
    pattern = _pattern(cell_type)
    _require_memory(comm, counts, pattern)
    ticks = _ticks(lower, upper, counts)

    axes = split_cells(comm, counts, wraps)
    sites = number_sites(comm, axes, per_site=len(pattern))
    first_cell = len(pattern) * _grid_index(axes, sites)
    cell_index = (first_cell[:, None] + np.arange(len(pattern))).ravel()

    node_axes = [axis.points(n + 1) for axis, n in zip(axes, counts, strict=True)]
    nodes = number_sites(comm, node_axes)
    cell_nodes = _connect(axes, sites, node_axes, nodes, pattern)
    vertices, cell_vertices = nodes, cell_nodes
    if any(wraps):
        # The topology closes on itself, while the geometry keeps both sides of each seam.
        vertex_axes = [a.points(n + (not w)) for a, n, w in zip(axes, counts, wraps, strict=True)]
        vertices = number_sites(comm, vertex_axes)
        cell_vertices = _connect(axes, sites, vertex_axes, vertices, pattern)

    topology = _cpp.create_topology(
        cell_type, vertices.index_map, sites.index_map, cell_vertices, cell_index
    )
    x = np.column_stack(
        [t[axis.layers][p] for t, axis, p in zip(ticks, node_axes, nodes.places, strict=True)]
    )
    element = basix.ufl.element("Lagrange", cell_type.name, 1, shape=(lower.size,), dtype=x.dtype)
    coordinate_map = fem.coordinate_element(element.basix_element)
    geometry = create_geometry(
        nodes.index_map, cell_nodes, coordinate_map, x, _grid_index(node_axes, nodes)
    )
    return _cpp.join(comm, topology, geometry, element)


def _pattern(cell_type: CellType) -> np.ndarray:
    """The cells within one unit cube, as the offsets of their vertices: (cell, vertex, axis)."""
    dim = cell_dim(cell_type)
    if cell_type in (CellType.triangle, CellType.tetrahedron):
        # Kuhn's simplices, one for each path along edges from the lowest corner to the highest.
        steps = np.array(list(itertools.permutations(np.eye(dim, dtype=int))))
        return np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    return np.array([[corner[::-1] for corner in itertools.product((0, 1), repeat=dim)]])


def _connect(
    axes: Sequence[Axis],
    sites: Numbering,
    point_axes: Sequence[Axis],
    points: Numbering,
    pattern: np.ndarray,
) -> np.ndarray:
    """The local points of each local cell."""
    connected = np.empty((sites.number.size, *pattern.shape[:2]), dtype=np.int32)
    for corner in itertools.product((0, 1), repeat=len(axes)):
        places = [
            np.searchsorted(to.layers, (axis.layers + offset) % to.owners.size)
            for axis, to, offset in zip(axes, point_axes, corner, strict=True)
        ]
        at_corner = points.number[np.ix_(*places)][sites.places]
        connected[:, (pattern == corner).all(axis=2)] = at_corner[:, None]
    return connected.reshape(-1, pattern.shape[1])


def _grid_index(axes: Sequence[Axis], sites: Numbering) -> np.ndarray:
    """Each local site's index in the whole grid, the last axis running fastest."""
    layers = [axis.layers[place] for axis, place in zip(axes, sites.places, strict=True)]
    return np.ravel_multi_index(layers, [axis.owners.size for axis in axes]).astype(np.int64)


def checked_communicator(comm: object) -> MPI.Comm:
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"`comm` must be a communicator, such as MPI.COMM_WORLD, not {comm!r}.")
    return lasting_copy(comm)


def _numbers(name: str, value: ArrayLike) -> np.ndarray:
    try:
        numbers = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must hold one number for each axis, not {value!r}.") from None
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise ValueError(f"`{name}` must hold one finite number for each axis, not {value!r}.")
    return numbers


def _corners(lower: ArrayLike, upper: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    low, high = _numbers("lower", lower), _numbers("upper", upper)
    if low.size != high.size or low.size not in _CELL_TYPES:
        raise ValueError(
            f"`lower` has {low.size} coordinates and `upper` has {high.size}; "
            "give both the same number: 1, 2 or 3."
        )
    if not (low < high).all():
        raise ValueError(
            f"`upper` = {high.tolist()} must exceed `lower` = {low.tolist()} along every axis. "
            "They are opposite corners of the box, not ranges."
        )
    return low, high


def _counts(cells: ArrayLike, dim: int) -> list[int]:
    counts = _numbers("cells", cells)
    if counts.size != dim:
        raise ValueError(f"`cells` = {cells!r} must hold one count for each of the {dim} axes.")
    if (counts < 1).any() or (counts % 1).any():
        raise ValueError(f"`cells` must hold positive whole numbers, not {cells!r}.")
    return [int(count) for count in counts]


def periodic_flags(periodic: ArrayLike, dim: int) -> list[bool]:
    """The argument `periodic` as one bool for each axis."""
    flags = np.asarray(periodic)
    # Integers are refused because (0, 1) could mean "x and y" as well as "only y".
    if flags.dtype != bool:
        raise TypeError(f"`periodic` must be True, False or one bool per axis, not {periodic!r}.")
    if flags.shape not in ((), (dim,)):
        raise ValueError(
            f"`periodic` = {periodic!r} must be one bool, or one for each of {dim} axes."
        )
    return np.broadcast_to(flags, dim).tolist()


def _periodic_axes(periodic: ArrayLike, counts: Sequence[int]) -> list[bool]:
    wraps = periodic_flags(periodic, len(counts))
    for name, count, wrap in zip("xyz", counts, wraps, strict=False):
        if wrap and count < 3:
            raise ValueError(
                f"A periodic axis needs at least 3 cells, but {name} has {count}. Raise `cells`."
            )
    return wraps


def _cell_type(cell_type: CellType | None, dim: int) -> CellType:
    if cell_type is None:
        return _CELL_TYPES[dim][0]
    choices = " or ".join(f"dolfinx.mesh.CellType.{choice.name}" for choice in _CELL_TYPES[dim])
    if not isinstance(cell_type, CellType):
        raise TypeError(f"`cell_type` must be {choices}, not {cell_type!r}.")
    if cell_type not in _CELL_TYPES[dim]:
        raise ValueError(f"In {dim}D, `cell_type` must be {choices}, not {cell_type.name}.")
    return cell_type


def _require_memory(comm: MPI.Comm, counts: Sequence[int], pattern: np.ndarray) -> None:
    cells = math.prod(map(float, counts)) * pattern.shape[0]
    cell_vertices = cells * pattern.shape[1]
    available = installed_memory(comm)
    needed = cell_vertices * _BYTES_PER_CELL_VERTEX
    if needed > available:
        raise ValueError(
            f"A box of {cells:.3g} cells needs about {needed / 1e9:.3g} GB of memory for the mesh "
            f"alone, and there are {available / 1e9:.3g} GB. Lower `cells`, or use more machines."
        )
    if cell_vertices / comm.size > np.iinfo(np.int32).max:
        raise ValueError(
            f"A box of {cells:.3g} cells overflows DOLFINx's 32-bit local indices on {comm.size} "
            "rank(s). Lower `cells`, or use more ranks."
        )


def _ticks(lower: np.ndarray, upper: np.ndarray, counts: Sequence[int]) -> list[np.ndarray]:
    ticks = [
        np.linspace(low, high, count + 1, dtype=default_real_type)
        for low, high, count in zip(lower, upper, counts, strict=True)
    ]
    if any((np.diff(tick) < 100 * np.spacing(np.abs(tick).max())).any() for tick in ticks):
        raise ValueError(
            "The cells are so small beside their distance from the origin that rounding would "
            "distort them. Move the box to the origin, or lower `cells`."
        )
    return ticks
