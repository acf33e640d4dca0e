"""Keeps the step short enough for a seed that grows.

The error estimate cannot do that. A seed may be far below the tolerance, yet its relative error
lasts until it is large. And an implicit step that is much too long damps it, as do two half steps.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from fem_eop.control.growth import seeds
from fem_eop.control.growth.dispersion import Dispersion, DispersionRelation
from fem_eop.control.growth.modes import Mode, ModeSearch
from fem_eop.discrete.space.operators import Operator
from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.integrator import Integrator

# The step times the rate, for a seed when the coefficients jump.
_AT_A_JUMP = 0.005
# Rounding grows to any size in fewer e-foldings. After them, something else holds the mode down.
_MOST_E_FOLDINGS = 50
# A search holds until the step, or the local signs of instability, have grown by these factors.
_LONGER, _LESS_STABLE = 4.0, 1.4
# The coefficients jump if they change by this share, and this much more than in the step before.
_JUMP, _ABRUPT = 5e-3, 8.0
# The change from step to step is noisy, so an earlier one still counts by this share a step.
_FADING = 0.9
# Data that drift call for a search so many times in vain, and then ever more seldom.
_MISSES = 8
# One search covers this range of rates.
_RANGE = 16.0
# A search ends at this share of the fastest rate that is possible, and that rate is then taken.
_NEAR = 0.8


@dataclass(frozen=True)
class Stability:
    """What the last search for a growing mode has found, and how long that holds.

    Attributes:
        searched: The step for which it was made; 0 if there was none.
        signs: The least rates and concavities of `Dispersion` since then.
        age: The steps since then.
        misses: How many searches in a row have found no seed.
        means: The concavities and means of `Dispersion`, and `drift` their last relative change.
        unrest: The greatest recent `drift`, up to that of a jump.
        rate: That of the seed, or 0, and `longest` the step that follows it.
        grown: The seed's e-foldings so far, and `due` those at which to search again.
        speed: How fast the seed changes at a point.
    """

    searched: float = 0.0
    signs: list[float] = field(default_factory=list)
    age: int = 0
    misses: int = 0
    means: list[float] = field(default_factory=list)
    drift: float = 0.0
    unrest: float = 0.0
    rate: float = 0.0
    longest: float = math.inf
    grown: float = 0.0
    due: float = 0.0
    speed: float = 0.0

    def longest_at(self, order: int) -> float:
        """Under "auto", `longest` is that of order 2. The others count as order 3, to be safe."""
        if order <= 2 or not self.speed:
            return self.longest
        return max(self.longest, (self.longest * self.speed) ** (2 / 3) / self.speed)

    def after(self, dt: float, local: Dispersion) -> tuple["Stability", bool]:
        """A step later, and whether the coefficients have jumped in it, as they do at a start."""
        means = np.append(local.concavities, local.means)
        if not self.means:
            return Stability(means=means.tolist()), True
        sizes = np.maximum(np.abs(means), np.abs(self.means))
        drift = float(np.max(np.abs(means - self.means) / np.where(sizes > 0, sizes, 1)))
        unrest = max(min(drift, _JUMP), _FADING * self.unrest)
        if drift > max(_JUMP, _ABRUPT * max(self.drift, self.unrest)):
            return Stability(means=means.tolist(), drift=drift, unrest=unrest), True
        grown = self.grown + self.rate * dt
        later = replace(self, means=means.tolist(), drift=drift, unrest=unrest)
        return replace(later, age=self.age + 1, grown=grown), False


class Instability:
    """Searches for growing modes when the cheap signs call for it."""

    def __init__(self, integrator: Integrator) -> None:
        self.integrator, self._search = integrator, ModeSearch(integrator)
        self._dispersion = DispersionRelation(integrator.space)
        # The step times the rate of a seed.
        self._nominal = seeds.Growth(rate=1.0).step(integrator.scheme)

    def longest_step(
        self, attempt: Attempt, known: Stability, has_moved: np.ndarray
    ) -> tuple[float, Stability]:
        """The longest step for the growing modes, and what is known if `attempt` is accepted.

        That of a lasting seed is in the latter. A field that has moved only by rounding has none.
        """
        with np.errstate(all="ignore"):
            local = self._dispersion(self._hessian(attempt), self._mobility(attempt))
            return self._reviewed(attempt, known, local, has_moved)

    def _reviewed(
        self, attempt: Attempt, known: Stability, local: Dispersion, has_moved: np.ndarray
    ) -> tuple[float, Stability]:
        is_start, dt = not known.means, attempt.dt
        known, has_jumped = known.after(dt, local)
        # CN takes its data halfway, so a seed may not have felt the jump yet.
        among = has_moved | (has_jumped and not is_start)
        signs = np.ravel([local.rates, local.concavities] * among)
        if not 0 < (bound := float(np.max(local.rates * among))) < math.inf:
            return math.inf, Stability(means=known.means, drift=known.drift, unrest=known.unrest)

        # The slowest mode that matters is that for which this step is just short enough.
        slowest = min(self._nominal / dt, bound)
        fastest = self._suspected_rate(attempt, known, signs, bound)
        if fastest is None:
            return math.inf, replace(known, signs=np.minimum(signs, known.signs).tolist())
        mode = self._mode(attempt, slowest, max(fastest, slowest), among, _NEAR * bound)
        known = replace(known, searched=self._nominal / slowest, signs=signs.tolist(), age=0)
        return self._following(attempt, mode, bound, known, has_jumped)

    def _suspected_rate(
        self, attempt: Attempt, known: Stability, signs: np.ndarray, bound: float
    ) -> float | None:
        """The fastest growth to search for, or None while the last search holds."""
        if not known.searched:
            return bound
        if any(signs > _LESS_STABLE * np.array(known.signs)):
            # Without a jump in the coefficients, a new mode gathers speed over several steps.
            return min(bound, _RANGE * self._nominal / attempt.dt)
        # Near a threshold, a small change in the bound is a large one in the true rate.
        rise = float(np.max((signs - known.signs)[: len(signs) // 2]))
        has_drifted = (
            not attempt.is_unforced and rise > (known.rate or self._nominal / attempt.dt) / 4
        )
        if has_drifted and known.age >= 2.0 ** (known.misses - _MISSES):
            return known.rate + rise
        is_due = known.rate > 0 and known.grown >= known.due
        return known.rate if is_due or attempt.dt > _LONGER * known.searched else None

    def _mode(
        self, attempt: Attempt, slowest: float, fastest: float, among: np.ndarray, enough: float
    ) -> Mode | None:
        """Fast rates come first, as a search for slow ones would damp a fast mode."""
        hessian, best = seeds.exact_hessian(self.integrator, attempt.state), None
        mobility = self._mobility(attempt)
        count = math.ceil(math.log(fastest / slowest, _RANGE) - 0.25)
        for rate in slowest * _RANGE ** np.arange(count, -1, -1.0):
            step = 0.5 / min(rate, fastest)
            mode = self._search.fastest(attempt, hessian, mobility, step, among, enough)
            best = mode if mode and (not best or mode.rate > best.rate) else best
            if best and best.rate > min(rate, fastest) / 4:
                break
        return best

    def _following(
        self, attempt: Attempt, mode: Mode | None, bound: float, known: Stability, has_jumped: bool
    ) -> tuple[float, Stability]:
        """The step for the mode that a search has found."""
        known = replace(
            known, misses=min(known.misses + 1, 2 * _MISSES), rate=0.0, longest=math.inf
        )
        growth = mode and seeds.growth_of_mode(self.integrator, attempt, mode)
        if not growth or known.grown > _MOST_E_FOLDINGS:
            return math.inf, known
        if mode and mode.rate > _NEAR * bound:
            growth = growth._replace(rate=growth.rate + max(bound - mode.rate, 0))
        if not growth.is_seed:
            # The error estimate sees this mode, unless the step is so long as to damp it.
            return 2 * seeds.LONGEST / growth.rate, replace(known, grown=0.0)
        drift = 0 if has_jumped else known.drift / attempt.dt
        longest = growth.step(self.integrator.scheme, drift, known.grown)
        due = known.grown + min(max(growth.e_foldings_left, 0.5), 4)
        known = replace(
            known, misses=0, rate=growth.rate, longest=longest, due=due, speed=growth.speed(drift)
        )
        # A scheme places a jump within its step only to first order.
        return _AT_A_JUMP / growth.rate if has_jumped else math.inf, known

    def _hessian(self, attempt: Attempt) -> Operator:
        """The step's own, if that is exact and no data can have changed it by the step's end."""
        integrator, levels, new = self.integrator, attempt.before.levels, attempt.state.levels[0]
        is_steady = attempt.is_unforced and new.version == levels[0].version
        # Only BDF above order 1 extrapolates to the step's end.
        is_at_end = integrator.scheme.theta == 1 < integrator.scheme.order and len(levels) > 1
        if integrator.is_stabilised and (is_steady or is_at_end):
            return attempt.system.terms.hessian
        return seeds.exact_hessian(integrator, attempt.state)

    def _mobility(self, attempt: Attempt) -> Operator:
        """That at the step's end."""
        if self.integrator.scheme.theta == 1:
            return attempt.system.terms.mobility
        u = attempt.state.levels[0].u
        return self.integrator.transport.operators(u, u)[0]
