"""From the limits on a step to the length of the next. It takes no step and measures nothing."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_SAFETY, _SHRINKAGE = 0.9, 0.1
# By the order. BDF is unstable if its steps keep growing by 2.41, 1.62, 1.28 and 1.13 from order 2.
GROWTH = {1: 1.5, 2: 1.5, 3: 1.3, 4: 1.2, 5: 1.1}
# Steps change by whole powers of this, so that rounding, as on other ranks, does not alter them.
RUNG = 2 ** (1 / 16)
# The setback from which the history is to blame, and that of a stalled step that may ring.
_MISLED, _STALL = math.log(1e5), 0.6


class Limit(NamedTuple):
    """The longest step that one limiter allows next, with its word for `Record.limited_by`.

    Attributes:
        cause: What was seen, if it rejects the attempt, and `remedy` what to do if no step passes.
        doubts_order: Whether a lower order is more likely to pass.
        doubts_solver: Whether the same step may pass if it is solved more tightly.
    """

    name: str
    dt: float = math.inf
    cause: str = ""
    remedy: str = ""
    doubts_order: bool = False
    doubts_solver: bool = False


def judge(limits: Iterable[Limit], dt: float, planned: float, growth: float) -> Limit:
    """The first limit that rejects a step of `dt`, or else the tightest.

    The step would have been `planned` without a landing, and may grow by the factor `growth`.
    """
    tightest = Limit("ramp")
    for limit in limits:
        if limit.cause:
            return limit._replace(dt=dt * _on_rung(limit.dt / dt))
        tightest = min(tightest, limit, key=lambda each: each.dt)
    # A sliver's estimate says little about a full step.
    allowed = planned if dt < planned / 4 else dt * _on_rung(min(tightest.dt / dt, 1e30))
    following = max(dt * _on_rung(min(tightest.dt / dt, growth)), min(allowed, planned))
    return Limit("ramp" if tightest.dt >= RUNG * following else tightest.name, following)


def for_error(dt: float, error: float, order: int) -> float:
    """The step that would bring this error, over the tolerance, safely within that."""
    factor = _SAFETY * max(error, 1e-30) ** (-1 / (order + 1)) if error < math.inf else 0
    return shortened(dt, factor)


def shortened(dt: float, factor: float) -> float:
    """An estimate from a step that was far too long is not trusted all the way."""
    return dt * max(factor, _SHRINKAGE)


def setback(before: float, planned: float, following: float, may_ring: bool) -> float:
    """The logarithm of the factor by which the step has shrunk, and not grown again."""
    has_stalled = may_ring and following <= planned
    return max(before + math.log(planned / following) + _STALL * has_stalled, 0.0)


def history_misleads(setback: float) -> bool:
    """Whether the error estimate has so long failed to fall with the step that it never will.

    That follows a jump in the data, which the scheme extrapolates or rings with.
    """
    return setback > _MISLED


def solver_tolerance(change: float, order: int) -> float:
    """A power of two or ten that keeps the solver's error far below the scheme's.

    `change` is that of the last step, over the tolerance. Each order doubles what the estimate
    makes of the solver's error.
    """
    if order <= 2:
        return float(np.clip(10.0 ** np.floor(np.log10(0.03 / max(change, 1))), 1e-10, 1e-4))
    share = 0.3 * 2.0 ** (2 - order)
    return float(np.clip(2.0 ** np.floor(np.log2(share / max(change, 1))), 1e-10, 1e-3))


def _on_rung(factor: float) -> float:
    return RUNG ** math.floor(math.log(factor, RUNG) + 1e-9)
