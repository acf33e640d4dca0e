"""Nested dissection: cuts a rank's cells in two again and again, which orders an elimination."""

from itertools import combinations
from typing import Any

import numpy as np

from fem_eop.native.fronts import Tree

# A cut leaves at least this share of the cells on each side.
_LEAST_SHARE = 0.3


def dissect(mesh: Any, dofs: np.ndarray, is_kept: np.ndarray, leaf: int) -> Tree:
    """The fronts, down to `leaf` cells. `dofs` has a row for each owned cell."""
    if not len(dofs):
        none = np.zeros(0, np.int64)
        return Tree(none.astype(np.int32), none, none, none.reshape(0, 2))
    centres = mesh.geometry.x[mesh.geometry.dofmaps[0][: len(dofs)], : mesh.geometry.dim].mean(
        axis=1
    )
    cuts = _cuts(centres, _neighbours(mesh, len(dofs)), leaf)
    parents, children, order = _nodes(*cuts[1:], len(dofs))
    return _fronts(dofs[cuts[0]], is_kept, parents, children, order)


def _neighbours(mesh: Any, cells: int) -> np.ndarray:
    """Two rows, with the owned cells on both sides of a facet."""
    dimension = mesh.topology.dim
    links = mesh.topology.connectivity(dimension - 1, dimension)
    first = links.offsets[:-1][np.diff(links.offsets) > 1]
    pairs = links.array[np.array([first, first + 1])]
    return pairs[:, pairs.max(axis=0, initial=0) < cells]


def _cuts(
    centres: np.ndarray, pairs: np.ndarray, leaf: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An order of the cells in which each part is a range, and the place and the depth of each cut.

    A cut is the straight one with the fewest facets for its balance, across an axis or a diagonal.
    """
    count, axes = len(centres), list(centres.T)
    lines = axes + [a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)]
    orders = np.argsort(lines, axis=1, kind="stable")
    places, depths = np.arange(count), np.full(count, -1)
    depths[0] = 0
    while True:
        starts = np.flatnonzero(depths >= 0)
        sizes = np.diff(starts, append=count)
        if not (is_cut := sizes > leaf).any():
            return orders[0], starts[1:], depths[starts[1:]]
        parts = np.repeat(np.arange(len(starts)), sizes)
        shares = (places - starts[parts]) / sizes[parts]
        is_allowed = np.abs(shares - 0.5) <= 0.5 - _LEAST_SHARE
        costs, ranks = np.full(orders.shape, np.inf), np.empty_like(orders)
        for cost, rank, order in zip(costs, ranks, orders, strict=True):
            rank[order] = places
            ends = rank[pairs]
            begun, ended = (
                np.bincount(x + 1, minlength=count + 1)
                for x in (np.minimum(*ends), np.maximum(*ends))
            )
            np.divide(
                np.cumsum(begun - ended)[:-1] + 0.5, shares * (1 - shares), cost, where=is_allowed
            )
        best = costs.min(axis=0)
        is_best = best == np.minimum.reduceat(best, starts)[parts]
        chosen = np.minimum.reduceat(np.where(is_best, places, count), starts)
        depths[chosen[is_cut]] = depths.max() + 1
        own = parts[ranks[0]]
        is_beyond = is_cut[own] & (
            ranks[costs[:, chosen].argmin(axis=0)[own], places] >= chosen[own]
        )
        keys = (2 * own + is_beyond).astype(np.min_scalar_type(2 * len(starts)))
        orders = np.take_along_axis(orders, np.argsort(keys[orders], axis=1, kind="stable"), axis=1)
        pairs = pairs[:, np.equal(*keys[pairs])]


def _nodes(
    cuts: np.ndarray, depths: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tree, with children before parents: the parents, the children, and each cell's leaf."""
    children: list[tuple[int, int]] = []
    waiting: list[tuple[int, int]] = []
    leaves = []
    for depth in [*depths.tolist(), 0]:
        leaves.append(len(children))
        children.append((-1, -1))
        while waiting and waiting[-1][0] > depth:
            children.append((waiting.pop()[1], len(children) - 1))
        waiting.append((depth, len(children) - 1))
    table, parents = np.array(children), np.full(len(children) + 1, len(children))
    parents[table] = np.arange(len(table))[:, None]
    return parents[:-1], table, np.repeat(leaves, np.diff(cuts, prepend=0, append=count))


def _fronts(
    dofs: np.ndarray,
    is_kept: np.ndarray,
    parents: np.ndarray,
    children: np.ndarray,
    leaves: np.ndarray,
) -> Tree:
    """A dof is eliminated in the first front that has all its cells, and is in all below that."""
    size, count = len(is_kept), len(parents)
    nodes, dofs = np.repeat(leaves, dofs.shape[1]), dofs.ravel()
    homes, last = np.full(size, count), np.zeros(size, np.int64)
    np.minimum.at(homes, dofs, nodes)
    np.maximum.at(last, dofs, nodes)
    # Within a front, by where they come from: a child's then lie in few runs.
    sides = homes.copy()
    while (is_early := homes < last).any():
        homes[is_early] = parents[homes[is_early]]
    homes[is_kept] = count
    order = np.lexsort((sides, homes))
    homes, rounds = homes[order], [nodes * size + np.argsort(order)[dofs]]
    while len(rounds[-1]):
        nodes, ranks = np.divmod(rounds[-1], size)
        goes_on = nodes < np.minimum(homes[ranks], count - 1)
        rounds.append(parents[nodes[goes_on]] * size + ranks[goes_on])
    keys = np.sort(np.concatenate(rounds))
    nodes, ranks = np.divmod(keys[np.diff(keys, prepend=-1) > 0], size)
    sizes, pivots = (np.bincount(x, minlength=count + 1)[:count] for x in (nodes, homes))
    return Tree(order[ranks].astype(np.int32), sizes, pivots, children)
