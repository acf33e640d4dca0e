"""The connected regions in which a field exceeds a level."""

from dataclasses import dataclass
from itertools import combinations, permutations, product
from math import factorial
from typing import Any

import numpy as np
from dolfinx import fem, la

from fem_eop import _sizes
from fem_eop._arguments import real
from fem_eop._parallel import anywhere, lasting_copy
from fem_eop.io import elements
from fem_eop.io.grid import CellPoints
from fem_eop.io.items import Item
from fem_eop.io.measure.patches import Contacts, Patches, joined
from fem_eop.mesh.cells import axis_count, classes


@dataclass(frozen=True, eq=False)
class Regions:
    """Connected regions, the largest first. `len` counts them.

    Attributes:
        sizes: Their lengths, areas or volumes.
        centres: A row of coordinates for each.
    """

    sizes: np.ndarray
    centres: np.ndarray

    def __len__(self) -> int:
        return len(self.sizes)


def regions(item: Any, level: float) -> Regions:
    """The connected regions where a scalar Function or expression exceeds `level`. Collective.

    Regions are joined across ranks and periodic seams. The item is taken as linear between the
    nodes, and sizes are those in the mesh itself, without a flow's `weight`.

    Returns:
        An object with `sizes`, `centres` and a `len`, the largest first, equal on all ranks. Along
        an axis on which a region closes on itself, its centre is that of its picture.
    """
    given, level = Item("The item for regions", item), real("level", level)
    if given.shape:
        raise ValueError(f"regions needs a scalar, not the shape {given.shape}: take a component.")
    mesh, space = given.mesh, given.space()
    if elements.describe_field(space)["dof_ordering"]:
        space = fem.functionspace(mesh, ("Lagrange", given.degree))
    reference = elements.lagrange(mesh.topology.cell_name(), given.degree).points
    excess = given.in_cells(reference)[..., 0] - level
    if anywhere(mesh.comm, not np.isfinite(excess).all()):
        raise ValueError("The item for regions is NaN or infinite somewhere: check its domain.")
    dofs = space.dofmap.list[: len(excess)]
    points = CellPoints(mesh, reference, dofs)
    x, simplices = points.x[:, : axis_count(mesh)], _simplices(reference, given.degree)

    # A patch is connected on this rank, and crosses no seam.
    edges = np.unique([e for s in np.sort(simplices) for e in combinations(s, 2)], axis=0)
    is_inside = np.zeros(len(x), bool)
    is_inside[points.cells[excess > 0]] = True
    pairs = points.cells[:, edges][(excess > 0)[:, edges].all(axis=2)]
    patch_of = np.full(len(x), -1)
    patch_of[is_inside] = np.unique(classes(len(x), pairs)[is_inside], return_inverse=True)[1]
    totals = np.zeros((patch_of.max(initial=-1) + 1, 1 + x.shape[1]))
    occupied = np.flatnonzero((excess > 0).any(axis=1))
    batch = max(_sizes.BATCH // len(simplices), 1)
    for cells in np.split(occupied, range(batch, len(occupied), batch)):
        corners, values = (
            a[cells][:, simplices].reshape(-1, simplices.shape[1]) for a in (points.cells, excess)
        )
        patches = patch_of[corners[np.arange(len(corners)), values.argmax(axis=1)]]
        _add_parts_above(totals, x[corners], values, patches)

    dof_of = dofs.ravel()[points.origins]
    touches = is_inside & _is_repeated(space, dof_of)
    labels = elements.global_numbers(space.dofmap.index_map)[dof_of[touches]]
    own = Patches(totals, Contacts(labels, patch_of[touches], x[touches]))
    corners = np.array(
        lasting_copy(mesh.comm).allgather((x.min(0, initial=np.inf), x.max(0, initial=-np.inf)))
    )
    return Regions(
        *joined(lasting_copy(mesh.comm).allgather(own), corners[:, 0].min(0), corners[:, 1].max(0))
    )


def _simplices(reference: np.ndarray, degree: int) -> np.ndarray:
    """Kuhn's simplices between the evenly spaced points of a cell."""
    steps, dimension = np.rint(degree * reference).astype(int), reference.shape[1]
    if len(steps) < (degree + 1) ** dimension:
        # In these coordinates a simplex is one of the cube's own.
        steps = np.cumsum(steps, axis=1)
    number = {tuple(step): index for index, step in enumerate(steps)}
    paths = (
        start + np.cumsum([np.zeros(dimension, int), *order], axis=0)
        for start in product(range(degree), repeat=dimension)
        for order in permutations(np.eye(dimension, dtype=int))
    )
    found = np.array([[number.get(tuple(step), -1) for step in path] for path in paths])
    return found[(found >= 0).all(axis=1)]


def _add_parts_above(
    totals: np.ndarray, x: np.ndarray, values: np.ndarray, patches: np.ndarray
) -> None:
    """Add the size and the moment of each simplex's positive part to its patch's."""
    for i, j in combinations(range(values.shape[1]), 2):
        # A simplex is halved where an edge crosses 0, until none does.
        cut = np.flatnonzero(np.sign(values[:, i]) * np.sign(values[:, j]) < 0)
        share = values[cut, i] / (values[cut, i] - values[cut, j])
        crossing = x[cut, i] + share[:, None] * (x[cut, j] - x[cut, i])
        halves = np.arange(len(values), len(values) + len(cut))
        x, values, patches = (np.concatenate([a, a[cut]]) for a in (x, values, patches))
        x[cut, i], x[halves, j] = crossing, crossing
        values[cut, i], values[halves, j] = 0, 0
    is_above = values.max(axis=1) > 0
    x, patches = x[is_above], patches[is_above]
    sides = x[:, 1:] - x[:, :1]
    is_square = sides.shape[1] == sides.shape[2]
    spanned = np.abs(np.linalg.det(sides if is_square else sides @ sides.mT))
    sizes = (spanned if is_square else np.sqrt(spanned)) / factorial(sides.shape[1])
    for total, parts in zip(totals.T, (sizes, *(sizes * x.mean(axis=1).T)), strict=True):
        total += np.bincount(patches, parts, len(total))


def _is_repeated(space: fem.FunctionSpace, dof_of: np.ndarray) -> np.ndarray:
    """Which points have a copy, on another rank or across a seam."""
    counts = la.vector(space.dofmap.index_map, dtype=np.float64)
    counts.array[:] = np.bincount(dof_of, minlength=len(counts.array))
    counts.scatter_reverse(la.InsertMode.add)
    counts.scatter_forward()
    return counts.array[dof_of] > 1
