"""Interpolation between two meshes of one forest. Their cells nest, so it needs no search."""

import numpy as np
from dolfinx import fem

from fem_eop._parallel import lasting_copy
from fem_eop.discrete.space.layout import Layout
from fem_eop.io.elements import basis_at
from fem_eop.io.exchange import fetch, find
from fem_eop.mesh.cells import owned_cells
from fem_eop.mesh.refine.bisection import Leaves


def own_leaves(space: fem.FunctionSpace) -> np.ndarray:
    """The leaf that each owned cell is."""
    return np.asarray(space.mesh.topology.original_cell_index[: owned_cells(space.mesh)])


def transfer(
    rows: np.ndarray,
    old: fem.FunctionSpace,
    old_leaves: Leaves,
    new: fem.FunctionSpace,
    new_leaves: Leaves,
) -> np.ndarray:
    """Rows of values on the space `old`, as rows on `new`. No rank gets more than it needs."""
    comm, element = lasting_copy(new.mesh.comm), new.element.basix_element
    cells = new_leaves.rows(own_leaves(new))
    first = old_leaves.overlapping(cells)[0]
    is_changed = old_leaves.depths[first] != cells.depths
    sources, places = _located(old_leaves, cells.rows(is_changed), element.points)
    needed, where = np.unique(np.append(first, sources), return_inverse=True)
    held = rows[:, old.dofmap.list[: owned_cells(old.mesh)]].transpose(1, 0, 2)
    tables = fetch(comm, held, find(comm, own_leaves(old), needed))
    kept, sources = where[: len(first)], where[len(first) :].reshape(sources.shape)
    basis = basis_at(element, places.reshape(-1, places.shape[-1]))
    basis = basis.reshape(*sources.shape, element.dim)
    to_dofs = np.linalg.pinv(basis_at(element, element.points)).T

    layout, dofs = Layout(new), new.dofmap.list[: len(first)].ravel()
    totals = [np.bincount(dofs, minlength=layout.size)]
    for table in tables.transpose(1, 0, 2):
        values = table[kept]
        values[is_changed] = np.einsum("cpn,cpn->cp", basis, table[sources]) @ to_dofs
        totals.append(np.bincount(dofs, values.ravel(), layout.size))
    counts, *sums = layout.assemble(np.array(totals, float))
    return np.array(sums) / counts


def _located(old: Leaves, cells: Leaves, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of the reference `points` in each cell: its old cell, and its place in that."""
    first, last = old.overlapping(cells)
    counts = last - first
    starts = np.cumsum(counts) - counts
    owners = np.repeat(np.arange(len(first)), counts)
    candidates = (first - starts)[owners] + np.arange(len(owners))
    weights = np.column_stack([1 - points.sum(axis=1), points])
    places = weights @ (cells.corners[owners] @ np.linalg.inv(old.corners[candidates]))
    depths = places.min(axis=2)
    is_best = depths == np.maximum.reduceat(depths, starts)[owners]
    best = np.maximum.reduceat(is_best * np.arange(len(owners))[:, None], starts)
    return candidates[best], places[best, np.arange(len(points)), 1:]
