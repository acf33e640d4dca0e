"""All that limits an adaptive step. Each limiter reviews an attempt, and gives a `Limit`."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_eop.control import controller, estimate
from fem_eop.control.controller import Limit
from fem_eop.control.growth import motion
from fem_eop.control.growth.instability import Instability, Stability
from fem_eop.control.norm import Norm
from fem_eop.control.plan import Trial
from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.integrator import Integrator

_CONSTRAINT_ROUNDING = 1e-14
# The split's rounding moves a field at rest, but that raises its energy only in second order.
_SECOND_ORDER = 1e-8
# Where μ is not uniform at rest, as without mobility, a solver's error changes the energy in first
# order: by up to so many times its rounding.
_BY_THE_SOLVER = 1e6


@dataclass
class Review:
    """An `attempt` that `integrator` has made of a `trial`. Each measurement is made only once.

    Attributes:
        known: What was known of growing modes before it.
        change: Each field's, over its tolerance, and `has_moved` whether that is beyond rounding.
    """

    integrator: Integrator
    trial: Trial
    attempt: Attempt
    norm: Norm
    tolerances: np.ndarray
    instability: Instability
    known: Stability
    dt_min: float

    def __post_init__(self) -> None:
        self.dt, levels = self.attempt.dt, self.attempt.before.levels
        self.is_first = len(levels) == 1
        old, new = (
            self.integrator.space.phi(x.u) for x in (levels[0], self.attempt.state.levels[0])
        )
        self._filling = self.norm.filling(new)
        change = self.norm(new - old, self._filling)
        self.change = change / self.tolerances
        self.has_moved = change > 1e-13 * self.norm(new, self._filling)

    @property
    def is_seed_hidden(self) -> bool:
        """Whether a seed grows much faster than the motion as a whole."""
        if not (rate := self.modes[1].rate):
            return False
        phi = self.integrator.space.phi
        (levels, spans) = (self.attempt.before.levels, self.attempt.before.spans)
        if not spans:
            return True
        earlier = self.norm(phi(levels[0].u - levels[1].u), self._filling) / self.tolerances
        return self.change.max() / self.dt < earlier.max() / spans[0] * (1 + rate * self.dt / 4)

    def error(self, order: int) -> float:
        """The estimate over the tolerance: the step's own, or what another order would have had."""
        if order == self.integrator.scheme.order:
            return self._own_error
        return self._size(estimate.by_extrapolation(self.attempt, order))

    @cached_property
    def modes(self) -> tuple[float, Stability]:
        """See `Instability.longest_step`."""
        return self.instability.longest_step(self.attempt, self.known, self.has_moved)

    @cached_property
    def motion(self) -> float:
        """See `motion.longest_step`."""
        given = self.attempt, self.has_moved, not self.known.means
        return max(motion.longest_step(self.instability.integrator, *given), self.dt_min)

    @cached_property
    def _own_error(self) -> float:
        integrator, attempt, trial = self.integrator, self.attempt, self.trial
        errors = estimate.by_extrapolation(attempt, integrator.scheme.order)
        if errors is None:
            errors = estimate.by_doubling(integrator, attempt, trial.advance, trial.rtol)
        if attempt.system.terms.by_fields and not integrator.transport.feedback.is_linear:
            misfit = estimate.of_linearisation(integrator, attempt, self.tolerances)
            errors = np.maximum(np.abs(errors), np.abs(misfit))
        defects = estimate.of_constraints(integrator, attempt, self.tolerances)
        return float(np.max([self._size(errors), *defects]))

    def _size(self, errors: np.ndarray | None) -> float:
        if errors is None:
            return math.inf
        return float(np.max(self.norm(errors, self._filling) / self.tolerances))


def by_error(review: Review, order: int) -> Limit:
    """The local error must be within the tolerance."""
    error = review.error(order)
    return Limit(
        "error",
        controller.for_error(review.dt, error, 1 if review.is_first else order),
        "" if error <= 1 else f"The error estimate is {error:.3g} times the tolerance.",
        "Check that the energy is bounded below, that the data are finite and the start is "
        "not far from its bcs, and that the tolerance is above rounding. If the field is at "
        "the edge of the energy's domain, refine the mesh.",
    )


def by_energy(review: Review, order: int) -> Limit:
    """E − Σ λ(C − C₀) must not rise beyond rounding, if nothing drives the fields."""
    attempt = review.attempt
    old, new = attempt.before.levels[0], attempt.state.levels[0]
    is_free = attempt.is_unforced and new.version == old.version
    if not (attempt.is_stabilised and is_free and review.has_moved.any()):
        return Limit("energy")
    values, targets, defects = attempt.state.multipliers
    rise = new.energy - old.energy - values @ (defects - attempt.before.multipliers.defects)
    rounding = old.own_rounding + _SECOND_ORDER * old.rounding
    rounding += _CONSTRAINT_ROUNDING * float(np.abs(values) @ np.abs(targets))
    if rise <= rounding or rise <= rounding + review.integrator.energy.noise(new):
        return Limit("energy")
    return Limit(
        "energy",
        review.dt / 2,
        f"The energy rose by {rise:.3g}.",
        "Check that the energy is smooth, and that petsc_options do not loosen the solve. If "
        "the field is at the edge of the energy's domain, refine the mesh.",
        doubts_order=True,
        doubts_solver=rise < _BY_THE_SOLVER * rounding,
    )


def by_modes(review: Review, order: int) -> Limit:
    """The step must follow the energy's unstable modes, however small they still are."""
    longest, stability = review.modes
    return _for_growth(
        review,
        min(longest, stability.longest_at(order)),
        "An unstable mode grows faster than the step can follow.",
        "Check that the energy is bounded below, and that its gradient terms are positive.",
    )


def by_motion(review: Review, order: int) -> Limit:
    """The step must follow its own change, if that gathers speed."""
    return _for_growth(
        review,
        review.motion,
        "The change of a field gathers or loses speed faster than the step can follow.",
        "Check the signs of the energy's gradient terms, and of sources and fluxes.",
    )


def _for_growth(review: Review, longest: float, cause: str, remedy: str) -> Limit:
    if review.dt <= 2 * longest:
        return Limit("growth", longest)
    if not review.is_first:
        # A quench may lie within the step, and is then approached by degrees.
        longest = controller.shortened(review.dt, longest / review.dt)
    return Limit("growth", longest, cause, remedy)


# Once one has rejected an attempt, the later ones are spared it. So the dear ones come last.
LIMITERS = (by_error, by_energy, by_modes, by_motion)
