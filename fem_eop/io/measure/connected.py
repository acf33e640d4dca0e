"""The connected regions in which a field exceeds a level."""

from dataclasses import dataclass
from itertools import combinations
from math import factorial
from typing import Any

import numpy as np

from fem_eop import _sizes
from fem_eop._arguments import real
from fem_eop._parallel import anywhere, lasting_copy
from fem_eop.io import elements
from fem_eop.io.exchange import row_starts, sums, whole_bounds
from fem_eop.io.grid import CellPoints
from fem_eop.io.items import Item
from fem_eop.mesh.cells import axis_count, classes

# Shares of the domain's size, or of a region's, that differ by less are equal.
_ROUNDING = 1e-9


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
    reference = elements.lagrange(mesh.topology.cell_name(), given.degree).points
    excess = given.in_cells(reference)[..., 0] - level
    if anywhere(mesh.comm, not np.isfinite(excess).all()):
        raise ValueError("The item for regions is NaN or infinite somewhere: check its domain.")
    dofs = space.dofmap.list[: len(excess)]
    points = CellPoints(mesh, reference, dofs)
    x = points.x[:, : axis_count(mesh)]
    simplices = elements.simplices(reference, given.degree)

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
        corners = points.cells[cells][:, simplices].reshape(-1, simplices.shape[1])
        values = excess[cells][:, simplices].reshape(corners.shape)
        patches = patch_of[corners[np.arange(len(corners)), values.argmax(axis=1)]]
        _add_parts_above(totals, x[corners], values, patches)

    # Patches touch where a point has a copy, on another rank or across a seam.
    comm, dof_of = lasting_copy(mesh.comm), dofs.ravel()[points.origins]
    touches = is_inside & (elements.summed(space, dof_of, None)[dof_of] > 1)
    labels = elements.global_numbers(space.dofmap.index_map)[dof_of[touches]]
    patches = row_starts(comm, len(totals))[comm.rank] + patch_of[touches]
    totals, *contacts = (
        np.concatenate(comm.allgather(rows)) for rows in (totals, labels, patches, x[touches])
    )
    return Regions(*_joined(totals, contacts, *whole_bounds(comm, x)))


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
    totals += sums(patches, sizes[:, None] * np.insert(x.mean(axis=1), 0, 1, axis=1), len(totals))


def _joined(
    totals: np.ndarray, contacts: list[np.ndarray], lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sizes and the centres of the regions, in the domain between two corners.

    `totals` has each patch's size, and then its moments. `contacts` are the global dofs, the
    patches and the positions of the points at which patches touch.
    """
    slack = _ROUNDING * max(upper - lower)
    links = _links(contacts, slack)
    shifts: dict[int, np.ndarray] = {}
    sizes, centres = [], []
    for first in range(len(totals)):
        if first in shifts:
            continue
        # The region is laid out in one piece, by shifting its patches across the seams.
        shifts[first], members = np.zeros(len(lower)), [first]
        closes = np.zeros(len(lower), bool)
        for patch in members:
            for other, step in links.get(patch, ()):
                if other not in shifts:
                    shifts[other] = shifts[patch] + step
                    members.append(other)
                closes |= np.abs(shifts[other] - shifts[patch] - step) > 10 * slack
        own = totals[members]
        if (size := own[:, 0].sum()) > 0:
            moved = np.array([shifts[patch] for patch in members]) * ~closes
            centre = (own[:, 1:].sum(axis=0) + own[:, 0] @ moved) / size
            sizes.append(size)
            centres.append(_folded(centre, moved, (lower + upper) / 2 - slack, slack))
    return _ordered(np.array(sizes), np.reshape(centres, (-1, len(lower))), slack)


def _links(contacts: list[np.ndarray], slack: float) -> dict[int, list[tuple[int, np.ndarray]]]:
    """For each patch, those that it touches, with the shift that brings each beside it."""
    labels, patches, x = contacts
    _, leaders, groups = np.unique(labels, return_index=True, return_inverse=True)
    leader, steps = patches[leaders[groups]], x[leaders[groups]] - x
    keys = np.column_stack([leader, patches, np.rint(steps / slack)])
    links: dict[int, list[tuple[int, np.ndarray]]] = {}
    for k in np.unique(keys, axis=0, return_index=True)[1]:
        links.setdefault(int(leader[k]), []).append((int(patches[k]), steps[k]))
        links.setdefault(int(patches[k]), []).append((int(leader[k]), -steps[k]))
    return links


def _folded(centre: np.ndarray, shifts: np.ndarray, middle: np.ndarray, slack: float) -> np.ndarray:
    """Of the centre's periodic images, that nearest to the middle of the domain."""
    distinct = shifts[np.unique(np.rint(shifts / slack), axis=0, return_index=True)[1]]
    periods = (distinct[:, None] - distinct).reshape(-1, len(centre))
    # Between ranks, a shift is mere rounding.
    periods = periods[np.abs(periods).max(axis=1) > 10 * slack]
    while len(periods):
        distances = np.linalg.norm(centre + periods - middle, axis=1)
        if distances.min() > np.linalg.norm(centre - middle) - slack / 10:
            break
        centre = centre + periods[distances.argmin()]
    return centre


def _ordered(sizes: np.ndarray, centres: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
    """The largest first. Equal ones go by their centres, so that rounding does not order them."""
    order = np.argsort(-sizes)
    sizes, centres = sizes[order], centres[order]
    places = np.cumsum(-np.diff(sizes, prepend=sizes[:1]) > _ROUNDING * sizes)
    order = np.lexsort([*np.rint(centres.T[::-1] / (1e3 * slack)), places])
    return sizes[order], centres[order]
