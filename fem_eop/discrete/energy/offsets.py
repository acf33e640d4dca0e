"""The automatic constant C₀ in Q = √(R + C₀)."""

from collections.abc import Sequence

import numpy as np

from fem_eop.algebra.graph import ZERO
from fem_eop.discrete.energy.auxiliaries import Square
from fem_eop.discrete.space.layout import Layout
from fem_eop.discrete.space.pointwise import Pointwise
from fem_eop.discrete.space.space import Space

# C₀ is raised to this multiple of what it must cover, once it is less than half of that.
_MARGIN = 4.0
_SMALLEST = 1e-100
# The distances at which R is probed, in units of the field's size, and where the search starts.
_LADDER, _FIRST_RUNG = np.append(0, 2.0 ** (np.arange(-80, 156) / 2 - 7.6)), 81


def first_offset(space: Space, square: Square, u: np.ndarray) -> float:
    """A C₀ of the size of R over the distance on which it bends, whatever the units and origin are.

    R's present values would not do: near a uniform state they say nothing of its wells.
    """
    if not square.is_root:
        return 0.0
    layout, jets, weights = space.layout, square.inner.sample(u), square.points.weights
    *totals, measure = layout.sum([*(weights @ jet for jet in jets), weights.sum()])
    origins = square.auxiliary.origins
    centres = Pointwise(space, square.points, [origins.get(jet, ZERO) for jet in square.inner.jets])
    centres.read({})
    offsets = (jet - origin for jet, origin in zip(jets, centres(), strict=True))
    sizes = layout.max([np.abs(offset).max(initial=0) for offset in offsets])
    # One ray from the mean state for each jet and direction.
    distances = np.multiply.outer(np.outer(np.where(sizes, sizes, 1e-12), [1, -1]), _LADDER)
    centre = np.array(totals) / measure
    probes = np.multiply.outer(centre, np.ones(distances.shape))
    probes[np.diag_indices(len(jets))] += distances
    values = square.first_order.at_typical_data(list(probes))
    curvatures = square.second_order.at_typical_data(list(centre))[1 + len(jets) :]
    bends = [bend for bend, (a, b) in zip(curvatures, square.pairs, strict=True) if a == b]
    spreads = [_SMALLEST]
    for ray in np.ndindex(len(jets), 2):
        radicand, slope = (
            np.broadcast_to(values[k], distances.shape)[ray] for k in (0, 1 + ray[0])
        )
        with np.errstate(all="ignore"):
            change = distances[ray] * bends[ray[0]] * np.sign(square.weight)
            is_quadratic = np.abs(slope - slope[0] - change) <= (abs(slope[0]) + abs(change)) / 2
            rises = np.abs(radicand - radicand[0])[: _reach(is_quadratic) + 1]
        spreads += rises[np.isfinite(rises)].tolist()
    return _MARGIN * max(spreads)


def _reach(is_quadratic: np.ndarray) -> int:
    """The rung of the ladder at which R is first far from a parabola."""
    if is_quadratic[_FIRST_RUNG]:
        return (
            0
            if is_quadratic[_FIRST_RUNG:].all()
            else _FIRST_RUNG + int(np.argmin(is_quadratic[_FIRST_RUNG:]))
        )
    # R is narrow beside the field, or flat. Far down, rounding decides.
    below = np.flatnonzero(is_quadratic[1:_FIRST_RUNG])
    return int(below[-1]) + 2 if below.size else _FIRST_RUNG


def raised_offsets(
    layout: Layout,
    squares: Sequence[Square],
    offsets: Sequence[float],
    inners: Sequence[np.ndarray],
    q: Sequence[np.ndarray] | None = None,
) -> tuple[float, ...]:
    """Offsets that keep R + C₀ well above zero, and C₀ no smaller than R's mean.

    The mean is that of q² − C₀ where q is known: the energy law bounds it even in a wild step.
    """
    roots = [i for i, square in enumerate(squares) if square.is_root]
    if not roots:
        return tuple(offsets)
    depths = layout.max([-np.fmin.reduce(inners[i], initial=0) for i in roots])
    parts = []
    for i in roots:
        weights = squares[i].points.weights
        values = inners[i] if q is None else q[i] * q[i] - offsets[i]
        parts.append([weights @ values, weights.sum()])
    totals = layout.sum(np.array(parts))
    result = list(offsets)
    for i, depth, (total, measure) in zip(roots, depths, totals, strict=True):
        needed = _MARGIN * float(np.fmax(depth, total / measure))
        if offsets[i] < needed / 2 < np.inf:
            result[i] = needed
    return tuple(result)


def shifted(
    q: Sequence[np.ndarray], old: Sequence[float], new: Sequence[float]
) -> list[np.ndarray]:
    """The auxiliaries for larger offsets. q² grows as C₀ does, so the modified energy stays."""
    return [v if a == b else np.sqrt(v * v + (b - a)) for v, a, b in zip(q, old, new, strict=True)]
