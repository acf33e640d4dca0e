"""Estimates of the local error of a step, as a row of nodal values for each field."""

import numpy as np

from fem_eop.native.arrays import combined, differences
from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.integrator import Advance, Integrator
from fem_eop.stepping.schemes import extrapolation

_WITHIN_A_STEP = (1 / 8, 1 / 3, 2 / 3)


def by_extrapolation(attempt: Attempt, order: int) -> np.ndarray | None:
    """That of BDF of this order, from the gap to a polynomial through the earlier levels.

    None if they are too few.
    """
    before, dt = attempt.before, attempt.dt
    if len(before.levels) <= order:
        return None
    levels = [attempt.system.space.phi(x.u) for x in (attempt.state.levels[0], *before.levels)]
    # Both errors go with the same derivative, but the polynomial's with the span of all its levels.
    share = dt / (dt + sum(before.spans[:order]))
    weights = extrapolation(dt, before.spans[:order])
    errors = differences(levels, [0, *(-share * weight for weight in weights)])
    if not attempt.system.boundary.room:
        return errors
    return _within_bounds(attempt, order, levels, errors / share, share)


def _within_bounds(
    attempt: Attempt, order: int, levels: list[np.ndarray], gap: np.ndarray, share: float
) -> np.ndarray:
    """A node that meets its bound has a kink, but no error: the polynomial must stop there too."""
    room, face = attempt.system.boundary.room, attempt.system.boundary.face
    assert room is not None and face is not None
    theta = attempt.solves[-1].theta
    below, above = ((face.target - bound) / theta for bound in (room.high, room.low))
    errors = share * np.clip(gap, below, above)
    errors[face.held & (levels[0] == levels[1])] = 0
    if not any(irreversible := attempt.system.space.problem.irreversible):
        return errors
    # An irreversible field keeps a peak, which the step may have passed over.
    inside = (extrapolation(x * attempt.dt, attempt.before.spans[:order]) for x in _WITHIN_A_STEP)
    peak = np.max([combined(levels[1:], weights) for weights in inside], axis=0)
    was_rising = np.array(irreversible)[:, None] & (levels[1] > levels[2])
    missed = np.minimum(peak - levels[0], -below) * was_rising
    return np.where(missed > np.abs(errors), missed, errors)


def by_doubling(
    integrator: Integrator, attempt: Attempt, advance: Advance, rtol: float
) -> np.ndarray:
    """From the gap to two steps of half the length."""
    before, half, phi = attempt.before, attempt.dt / 2, integrator.space.phi
    halfway = advance(integrator, before, half, before.t + half, rtol).state
    state = advance(integrator, halfway, half, attempt.state.t, rtol).state
    return 2 * phi(attempt.state.levels[0].u - state.levels[0].u)


def of_linearisation(
    integrator: Integrator, attempt: Attempt, tolerances: np.ndarray
) -> np.ndarray:
    """What it costs that nonlinear sources and fluxes were linearised.

    A steep slope can pin a field that should move far, as where a sink saturates, and the other
    estimates then see no motion. So the misfit is damped by the slope over a whole tolerance.
    """
    space, solve, terms = integrator.space, attempt.solves[-1], attempt.system.terms

    def supply(shift: np.ndarray | float) -> np.ndarray:
        u = solve.u_bar.copy()
        space.phi(u)[:] += shift
        return integrator.transport.supply(u, attempt.before.levels[0].u)

    boundary = attempt.system.boundary
    free, reached = ~(boundary.phi.fixed | boundary.mu.fixed), supply(solve.distance)
    misfit = reached - supply(0.0) + terms.by_fields.apply(solve.distance)
    with np.errstate(all="ignore"):
        errors = terms.step * free * space.solve_mass(free * misfit)
        nudge = np.clip(errors, -tolerances[:, None], tolerances[:, None])
        slopes = space.solve_mass(free * (reached - supply(solve.distance + nudge))) / nudge
        return errors / (1 + terms.step * np.where(np.isfinite(slopes), np.abs(slopes), 0))


def of_constraints(integrator: Integrator, attempt: Attempt, tolerances: np.ndarray) -> np.ndarray:
    """Each |C − C₀|, over what an error of the tolerance in the fields could make of it."""
    space, constraints, state = integrator.space, integrator.constraints, attempt.state
    if constraints.are_linear:
        return np.zeros(0)
    potentials = constraints.potentials(state.levels[0].u)
    allowed = space.layout.sum(np.abs(potentials) @ space.volumes) @ tolerances
    return np.abs(state.multipliers.defects) / allowed
