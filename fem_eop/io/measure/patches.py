"""Joins the patches of regions across ranks and periodic seams."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Shares of the domain's size, or of a region's, that differ by less are equal.
_ROUNDING = 1e-9


class Contacts(NamedTuple):
    """Points at which patches touch others: the global dof, the patch and the position of each."""

    labels: np.ndarray
    patches: np.ndarray
    x: np.ndarray


class Patches(NamedTuple):
    """Those of one rank. `totals` has the size of each, and then its moments."""

    totals: np.ndarray
    contacts: Contacts


def joined(
    ranks: Sequence[Patches], lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sizes and the centres of the regions, in the domain between two corners."""
    totals, slack = np.concatenate([each.totals for each in ranks]), _ROUNDING * max(upper - lower)
    links = _links(ranks, slack)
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


def _links(ranks: Sequence[Patches], slack: float) -> dict[int, list[tuple[int, np.ndarray]]]:
    """For each patch, those that it touches, with the shift that brings each beside it."""
    starts = np.cumsum([0, *(len(each.totals) for each in ranks)])
    parts = [(c.labels, c.patches + n, c.x) for (_, c), n in zip(ranks, starts, strict=False)]
    labels, patches, x = map(np.concatenate, zip(*parts, strict=True))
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
