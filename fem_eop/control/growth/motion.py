"""Follows growth that the energy cannot foretell, by watching the motion itself.

A frozen part, a rate, a flux or a stiff source makes a step unsymmetric, and the search of
`modes.py` then sees only a part of it.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from operator import eq

import numpy as np

from fem_eop.control.growth import seeds
from fem_eop.control.growth.seeds import Growth
from fem_eop.discrete.space.blocks import MU, OMEGA, PHI
from fem_eop.discrete.space.operators import Operator
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.system import System
from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.integrator import Integrator
from fem_eop.stepping.schemes import Scheme

# A first step is too long if its first half is off half of its change by this share of the change.
_BENT, _SHORTER = 0.2, 8.0
# Growth is exponential while its e-folding time changes by less than this share of the time passed.
_STEADY = 0.1
# The cosine of the angle between two changes that are of one mode.
_ALIKE = 0.9


def longest_step(
    integrator: Integrator,
    attempt: Attempt,
    halfway: np.ndarray | None,
    has_moved: np.ndarray,
    dt_min: float,
) -> float:
    longest, terms = math.inf, attempt.system.terms
    import os

    off = os.environ.get("OFF", "")
    with np.errstate(all="ignore"):
        if terms.feedback or terms.response or ("S" in off and integrator.transport.is_forcing):
            seen = longest_later_step(attempt, integrator.scheme, has_moved)
            if halfway is not None:
                seen = longest_first_step(attempt, halfway, has_moved)
            longest = max(seen, dt_min)
        fed = (
            "S" not in off
            and integrator.transport.is_forcing
            and seeds.growth_by_source(integrator, attempt)
        )
    if fed:
        longest = min(longest, fed.step(integrator.scheme) if fed.is_seed else 0.2 / fed.rate)
    if attempt.growth and "G" not in off:
        longest = min(longest, 0.2 * attempt.dt / attempt.growth)
    return longest


def longest_first_step(attempt: Attempt, halfway: np.ndarray, has_moved: np.ndarray) -> float:
    """Far too long a step damps a seed, as do its halves. But the first half then does it all."""
    space = attempt.system.space
    if len(attempt.solves) > 1:
        # The fields have jumped to their Dirichlet values, as they would in any step.
        return math.inf
    old, new = (space.phi(state.levels[0].u) for state in (attempt.before, attempt.state))
    bend, first, second, change = (
        _squares(space, x)
        for x in (halfway - (old + new) / 2, halfway - old, new - halfway, new - old)
    )
    is_bent = np.any(has_moved & (bend > _BENT**2 * change) & (first > second))
    return attempt.dt / _SHORTER if is_bent else math.inf


def longest_later_step(attempt: Attempt, scheme: Scheme, has_moved: np.ndarray) -> float:
    """That which follows a field whose motion keeps its shape, and grows exponentially."""
    space, state = attempt.system.space, attempt.state
    if len(state.levels) < 4:
        return math.inf
    spans = np.array(state.spans[:3])
    rates = [space.phi(a.u - b.u) for a, b in pairwise(state.levels[:4])] / spans[:, None, None]
    sizes = np.sqrt([_squares(space, rate) for rate in rates])
    shapes = rates / sizes[..., None]
    cosines = np.array([1 - _squares(space, a - b) / 2 for a, b in pairwise(shapes)])
    gaps = (spans[:-1] + spans[1:]) / 2
    now, then = np.log(sizes[:-1] / sizes[1:]) / gaps[:, None]
    # One rise is no growth: a decaying motion has one as it overshoots and turns back.
    is_lasting = (now > 0) & (then > 0) & (cosines > _ALIKE).all(axis=0)
    is_steady = 1 / now - 1 / then < _STEADY * gaps.mean()
    fastest = np.max(now, where=has_moved & is_lasting & is_steady, initial=0)
    return Growth(float(fastest)).step(scheme) if 0 < fastest < math.inf else math.inf


def growth_in(attempt: Attempt) -> float:
    """The step times the rate at which its own change feeds on itself. Beyond 1, that is damped.

    It counts if a field does so alone, or if all do so together.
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
    has_moved = sizes > 1e-26 * space.volume * _squares(space, space.phi(attempt.state.levels[0].u))
    if not has_moved.any():
        return 0.0
    alone, together = (
        terms.step * each[has_moved] / sizes[has_moved] for each in (alone, together)
    )
    return float(max(alone.max(), together.min()))


def diffuses_backwards(system: System, field: int) -> bool:
    """Whether, on average, a field's flux outweighs all that smooths its finest ripples."""
    blocks = system.space.blocks
    phi, mu = blocks.row(PHI, field), blocks.row(MU, field)
    (_, flux), (b, b_slope), (c, c_slope) = (
        (system.means[at][0], system.means[at][1:].mean())
        for at in ((phi, phi), (phi, mu), (mu, phi))
    )
    is_smoothed = (OMEGA, field) in blocks or b_slope * c_slope
    return bool(flux < 0 and not is_smoothed and flux - b * c_slope - b_slope * c < 0)


def _squares(space: Space, rows: np.ndarray) -> np.ndarray:
    return space.layout.sum(space.mean_squares(rows))
