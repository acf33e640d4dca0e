"""Estimates of the local error of a step, as a row of nodal values for each field."""

import numpy as np

from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.integrator import Advance, Integrator


def by_extrapolation(integrator: Integrator, attempt: Attempt) -> np.ndarray | None:
    """From the gap to a polynomial through the earlier levels. None if they are too few."""
    before, order = attempt.before, integrator.scheme.order
    if len(before.levels) <= order:
        return None
    gap = integrator.space.phi(attempt.state.levels[0].u - before.extrapolated(attempt.dt, order))
    # Both errors go with the same derivative, but the polynomial's with the span of all its levels.
    return gap * (attempt.dt / (attempt.dt + sum(before.spans[:order])))


def by_doubling(
    integrator: Integrator, attempt: Attempt, advance: Advance, rtol: float
) -> np.ndarray:
    """From the gap to two steps of half the length."""
    state, half = attempt.before, attempt.dt / 2
    for end in (state.t + half, attempt.state.t):
        state = advance(integrator, state, half, end, rtol).state
    return 2 * integrator.space.phi(attempt.state.levels[0].u - state.levels[0].u)
