"""Follows growth that the energy cannot foretell, by watching the motion itself.

A source, a flux, a rate or a frozen part can feed a seed, and the search of `modes.py` sees only
the energy.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from operator import eq

import numpy as np

from fem_eop.control.growth.seeds import LONGEST, Growth, growth_by_source
from fem_eop.discrete.space.operators import Operator
from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.integrator import Integrator

# Growth is exponential while its e-folding time changes by less than this share of the time passed.
_STEADY = 0.1
# A change in the step's length moves a measured rate by up to this share.
_JITTER = 0.01
# The cosine of the angle between two changes that are of one mode.
_ALIKE = 0.9


def longest_step(
    integrator: Integrator, attempt: Attempt, has_moved: np.ndarray, is_start: bool
) -> float:
    """That which follows a motion that grows exponentially.

    Its rate is measured over three steps. Until there are as many, it is taken from the terms.
    A source's is known at once, which catches a quench within a long step.
    """
    terms, has_sources = attempt.system.terms, bool(integrator.transport.sources.parts)
    if not (terms.feedback or terms.response or has_sources):
        return math.inf
    with np.errstate(all="ignore"):
        longest = np.inf
        if len(attempt.state.levels) >= 4:
            rate = _measured_rate(attempt, has_moved)
        else:
            rate, speed = feeding_rates(attempt)
            # Far too long a first step wipes a seed out, and its change then looks like a decay.
            longest = np.divide(1, speed * is_start)
        if has_sources and has_moved.any() and (fed := growth_by_source(integrator, attempt)):
            step = fed.step(integrator.scheme) if fed.is_seed else LONGEST / fed.rate
            longest = min(longest, step)
    if 0 < rate < math.inf:
        return min(longest, Growth(rate, explicit=rate * has_sources).step(integrator.scheme))
    return float(longest)


def _measured_rate(attempt: Attempt, has_moved: np.ndarray) -> float:
    """That of the fastest field whose motion keeps its shape, and grows exponentially."""
    space, state = attempt.system.space, attempt.state
    spans = np.array(state.spans[:3])
    rates = [space.phi(a.u - b.u) for a, b in pairwise(state.levels[:4])] / spans[:, None, None]
    sizes = np.sqrt([space.mean_squares(rate) for rate in rates])
    shapes = rates / sizes[..., None]
    cosines = np.array([1 - space.mean_squares(a - b) / 2 for a, b in pairwise(shapes)])
    gaps = (spans[:-1] + spans[1:]) / 2
    now, then = np.log(sizes[:-1] / sizes[1:]) / gaps[:, None]
    # One rise is no growth: a decaying motion has one as it overshoots and turns back.
    is_lasting = (now > 0) & (then > 0) & (cosines > _ALIKE).all(axis=0)
    is_steady = 1 / now - 1 / then < _STEADY * gaps.mean() + _JITTER / now
    return float(np.max(now, where=has_moved & is_lasting & is_steady, initial=0))


def feeding_rates(attempt: Attempt) -> tuple[float, float]:
    """That at which a step's implicit terms feed its own change, and the fastest of either sign.

    The first counts if a field feeds itself alone, or if all are fed together.
    """
    space, terms = attempt.system.space, attempt.system.terms
    change = attempt.solves[-1].balance.change
    state, moving = space.with_omega(change), space.state.rows_of(space.moving)
    stiffness = terms.stiffness.part(moving, moving)
    owners = [field for _, field in space.moving]

    def feeding(kept: Callable[[int, int], bool]) -> np.ndarray:
        own = Operator(e for e in stiffness if kept(owners[e.row], owners[e.column]))
        mobility, by_fields = (
            Operator(e for e in each if kept(e.row, e.column))
            for each in (terms.mobility, terms.by_fields)
        )
        loss = mobility.apply(space.potential(own.apply(state))) + by_fields.apply(change)
        return -(loss * change).sum(axis=1)

    capacity = space.field_mass + Operator(e for e in terms.by_rates if e.row == e.column)
    sizes = (capacity.apply(change) * change).sum(axis=1)
    alone, together, sizes = space.layout.sum(
        np.array([feeding(eq), feeding(lambda *_: True), sizes])
    )
    has_moved = sizes > 1e-26 * space.volume * space.mean_squares(
        space.phi(attempt.state.levels[0].u)
    )
    if not has_moved.any():
        return 0.0, 0.0
    alone, together = (each[has_moved] / sizes[has_moved] for each in (alone, together))
    return float(max(alone.max(), together.min())), float(np.abs(together).max())
