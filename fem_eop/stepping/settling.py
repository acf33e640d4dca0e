"""A first step for fields that do not fit their Dirichlet values.

Such fields jump, by an amount that does not shrink with the step: a value for μ is an algebraic
condition on φ. A scheme would extrapolate the jump, and CN would ring for ever. Short BDF1 steps
take it instead, as in Rannacher's start of CN, and iterate on the condition as they go.
"""

from copy import copy
from dataclasses import replace

from fem_eop.stepping.integrator import Attempt, Integrator
from fem_eop.stepping.schemes import SCHEMES
from fem_eop.stepping.state import State

_PARTS = 4
# This many rejections in a row suggest that the history misleads, as it does after a jump in data.
_REJECTIONS = 6
# After this many attempts without growth, ringing may be what holds them back.
_STALLS = 20
# A rejected step below this share of the time may be up against a jump.
_CORNERED = 1e-6


def misleads(integrator: Integrator, rejections: int, stalls: int) -> bool:
    """Whether the history, and not the step, may be what keeps the error estimate high."""
    return rejections == _REJECTIONS or (integrator.can_ring and stalls >= _STALLS)


def is_cornered(integrator: Integrator, t: float, dt: float) -> bool:
    """Whether shorter steps would close in on a jump of the boundary values, and never pass it."""
    return integrator.is_held and dt < _CORNERED * abs(t)


def settle(integrator: Integrator, state: State, dt: float, end: float, rtol: float) -> Attempt:
    """As `Integrator.advance`, but it neither uses a history nor leaves one."""
    euler = copy(integrator)
    euler.scheme = SCHEMES["bdf1"]
    parts, reached = [], integrator.restarted(state)
    # All take the data of the end, so that a change at that very time is iterated on too.
    for _ in range(_PARTS):
        parts.append(euler.advance(reached, dt / _PARTS, end, rtol))
        reached = integrator.restarted(parts[-1].state)
    is_unforced = all(part.is_unforced for part in parts)
    if is_unforced and reached.modified_energy > state.modified_energy + state.levels[0].rounding:
        # The scheme's energy law comes first.
        return integrator.advance(state, dt, end, rtol)
    return replace(
        parts[-1],
        before=parts[0].before,
        state=reached,
        dt=dt,
        dissipation=sum(part.dissipation for part in parts),
        iterations=sum(part.iterations for part in parts),
        is_unforced=is_unforced,
        growth=max(part.growth for part in parts),
        work=sum(part.work for part in parts),
    )
