"""The verdict on an attempted step, and the length of the next. It takes no step itself."""

import math
from dataclasses import dataclass

import numpy as np

_SAFETY, _SHRINKAGE, _AFTER_FAILURE = 0.9, 0.1, 0.25
# By the order. BDF is unstable if its steps keep growing by 2.41, 1.62, 1.28 and 1.13 from order 2.
GROWTH = {1: 1.5, 2: 1.5, 3: 1.3, 4: 1.2, 5: 1.1}
# Steps change by whole powers of this, so that rounding, as on other ranks, does not alter them.
RUNG = 2 ** (1 / 16)
# The setback from which the history is to blame, and that of a stalled step that may ring.
_MISLED, _STALL = math.log(1e5), 0.6


@dataclass(frozen=True)
class Candidate:
    """What is known of an attempted step.

    Attributes:
        dt: Its length, and `planned` the length that it would have had without a landing.
        error: The estimate over the tolerance, which goes with `dt` to the power `order` + 1.
        rise: By how much the energy rose, if it must not.
        longest: The longest step that follows the growing modes.
        is_retry: Whether a longer attempt was rejected.
        is_first: Whether there is no earlier step, and so no reason to stay near `dt`.
    """

    dt: float
    planned: float
    error: float
    order: int
    rise: float = 0.0
    longest: float = math.inf
    is_retry: bool = False
    is_first: bool = False


@dataclass(frozen=True)
class Verdict:
    """The next step to try. A rejection has a `cause`, and a `remedy` should no step pass.

    It `doubts_order` if a lower order is more likely to pass.
    """

    dt: float
    cause: str = ""
    remedy: str = ""
    doubts_order: bool = False


def judge(candidate: Candidate) -> Verdict:
    """Accept a step if its error passes, the energy has not risen and no mode outgrows it."""
    dt, error = candidate.dt, candidate.error
    factor = ideal_factor(error, candidate.order)
    if not error <= 1:
        return Verdict(
            _shortened(dt, factor),
            f"The error estimate is {error:.3g} times the tolerance.",
            "Check that the energy is bounded below, that the data are finite and the start is "
            "not far from its bcs, and that the tolerance is above rounding. If the field is at "
            "the edge of the energy's domain, refine the mesh.",
        )
    if candidate.rise:
        return Verdict(
            _shortened(dt, 0.5),
            f"The energy rose by {candidate.rise:.3g}.",
            "Check that the energy is smooth, and that petsc_options do not loosen the solve. If "
            "the field is at the edge of the energy's domain, refine the mesh.",
            doubts_order=True,
        )
    factor = min(factor, candidate.longest / dt)
    if dt > 2 * candidate.longest:
        return Verdict(
            # A quench may lie within the step, and is then approached by degrees.
            dt * _on_rung(factor) if candidate.is_first else _shortened(dt, factor),
            "An unstable mode grows faster than the step can follow.",
            "Check that the energy is bounded below, and that its gradient terms are positive.",
        )
    following = dt * _on_rung(min(factor, 1 if candidate.is_retry else GROWTH[candidate.order]))
    if dt < candidate.planned:
        # A landing has shortened the step. A sliver's estimate says little about a full one.
        allowed = min(candidate.planned, dt * _on_rung(factor))
        following = max(following, candidate.planned if dt < candidate.planned / 4 else allowed)
    return Verdict(following)


def ideal_factor(error: float, order: int) -> float:
    """That on the step, which would bring this error safely within the tolerance."""
    return _SAFETY * max(error, 1e-30) ** (-1 / (order + 1)) if error < math.inf else 0


def after_failure(dt: float, cause: str, remedy: str) -> Verdict:
    """The verdict on an attempt that gave no result."""
    return Verdict(_shortened(dt, _AFTER_FAILURE), cause, remedy, doubts_order=True)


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


def _shortened(dt: float, factor: float) -> float:
    return dt * _on_rung(max(factor, _SHRINKAGE))


def _on_rung(factor: float) -> float:
    return RUNG ** math.floor(math.log(factor, RUNG) + 1e-9)
