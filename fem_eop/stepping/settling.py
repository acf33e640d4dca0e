"""A first step for fields that do not fit their Dirichlet values or their constraints.

Such fields jump, by an amount that does not shrink with the step: a value for μ is an algebraic
condition on φ. A scheme would extrapolate the jump, and CN would ring for ever. Short BDF1 steps
take it instead, as in Rannacher's start of CN, and iterate on the condition as they go.
"""

from dataclasses import replace

from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.integrator import Integrator
from fem_eop.stepping.schemes import SCHEMES
from fem_eop.stepping.state import State

_PARTS = 4
# Each of Newton's steps onto the constraints takes this share of the step's time.
_INSTANT, _MOST_NEWTON_STEPS = 1e-6, 40


def may_jump(integrator: Integrator, state: State) -> bool:
    """Whether the user's present Dirichlet values may not fit the fields."""
    bcs, phi = integrator.discretisation.bcs, integrator.space.phi(state.levels[0].u)
    return bool(integrator.discretisation.mu_bcs) or not bcs.are_met(bcs.values(), phi)


def euler(integrator: Integrator) -> Integrator:
    """What takes the parts of a settling step."""
    return replace(integrator, scheme=SCHEMES["bdf1"], noise_share=1 / _PARTS)


def settle(integrator: Integrator, state: State, dt: float, end: float, rtol: float) -> Attempt:
    """As `Integrator.advance`, but it neither uses a history nor leaves one."""
    parts, reached = [], _onto_constraints(integrator, state, dt, end)
    has_jumped = reached.levels[0].u is not state.levels[0].u
    # All take the data of the end, so that a change at that very time is iterated on too.
    for _ in range(_PARTS):
        parts.append(euler(integrator).advance(reached, dt / _PARTS, end, rtol))
        reached = parts[-1].state.restarted()
    is_unforced = not has_jumped and all(part.is_unforced for part in parts)
    if is_unforced and reached.modified_energy > state.modified_energy + state.levels[0].rounding:
        # The scheme's energy law comes first.
        return integrator.advance(state, dt, end, rtol)
    solves = tuple(solve for part in parts for solve in part.solves)
    return replace(parts[-1], solves=solves, state=reached, dt=dt, is_unforced=is_unforced)


def _onto_constraints(integrator: Integrator, state: State, dt: float, end: float) -> State:
    """The fields after a jump in a constraint, which they follow at once along their mobility."""
    reached, constraints = state.restarted(), integrator.constraints
    if constraints:
        integrator.announce(reached, dt, end)
        integrator.discretisation.read_coefficients(integrator.space.phi(reached.levels[0].u))
    for _ in range(_MOST_NEWTON_STEPS):
        if constraints.are_met(reached.levels[0].u, state.multipliers.targets):
            break
        after = euler(integrator).advance(reached, _INSTANT * dt, end, 1e-8).state.restarted()
        # The multipliers of a jump are an impulse, and say nothing of the time after it.
        multipliers = after.multipliers._replace(values=state.multipliers.values)
        reached = replace(after, t=state.t, multipliers=multipliers)
    return reached
