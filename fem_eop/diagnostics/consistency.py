"""Notices results that are stable but not to be trusted."""

from dataclasses import dataclass, replace

import numpy as np

from fem_eop.control import estimate
from fem_eop.control.norm import Norm
from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.integrator import Integrator
from fem_eop.stepping.state import State

# A rise is clear beyond this share of all that the energy has fallen.
_CLEAR_RISE = 1e-3
# An error estimate is large beyond this share of the field, unless it decays as a transient does.
_LARGE_ERROR, _DECAY = 5e-3, 0.95
# The energy should fall by the dissipation, within this share, if the fall is of any account.
_IMBALANCE, _OF_ACCOUNT = 0.2, 1e-4
# For how many steps either of those must go on.
_LASTING = 5
# While the error is this many times below a large one, one step in as many is measured.
_CALM = 4


@dataclass(frozen=True)
class Evidence:
    """The evidence on a fixed step so far.

    Attributes:
        highest: The energy when the last forcing ended, `lowest` the least since, and `latest` the
            last. A step that starts from another has had its coefficients changed.
        means: The fields' means at the start, and `sizes` their largest distance from those.
        error: The last error estimate, as a share of that size. `mean_error` is the same
            over the whole domain.
        loss: The last step's dissipation, less the work done in it.
        fall: By how much the energy fell in it, at the coefficients of its end.
        large_errors: For how many steps the estimate has been large.
        imbalances: For how many steps the energy has not fallen by the dissipation.
    """

    highest: float
    lowest: float
    latest: float
    means: list[float]
    sizes: list[float]
    error: float = 0.0
    loss: float = 0.0
    fall: float = 0.0
    large_errors: int = 0
    imbalances: int = 0
    mean_error: float = 0.0

    @staticmethod
    def at_start(integrator: Integrator, norm: Norm, state: State) -> "Evidence":
        level = state.levels[0]
        means = [mass / integrator.space.volume for mass in level.mass]
        evidence = Evidence(level.energy, level.energy, level.energy, means, [0.0] * len(means))
        phi = integrator.space.phi(level.u)
        return replace(evidence, sizes=evidence._sizes(norm, norm.filling(phi), phi).tolist())

    def after(self, integrator: Integrator, norm: Norm, attempt: Attempt) -> tuple["Evidence", str]:
        """The evidence after a step, and what is wrong with the step, if anything."""
        evidence = self._with_error(integrator, norm, attempt)._with_energy(integrator, attempt)
        old, new = attempt.before.levels[0], attempt.state.levels[0]
        rise = new.energy - evidence.lowest
        if rise > _CLEAR_RISE * (evidence.highest - evidence.lowest) + 1e3 * old.rounding:
            return evidence, f"the energy has risen by {rise:.3g}, though nothing drives the field"
        if evidence.large_errors >= _LASTING:
            return evidence, f"the error of each step is about {evidence.error:.1%} of the field"
        if evidence.imbalances >= _LASTING:
            share = attempt.dissipation / (evidence.fall + attempt.work)
            return (
                evidence,
                f"the field moves at about {share:.0%} of the speed that its energy demands",
            )
        return evidence, ""

    def _with_error(self, integrator: Integrator, norm: Norm, attempt: Attempt) -> "Evidence":
        if 0 < self.error < _LARGE_ERROR / _CALM and attempt.state.number % _CALM:
            return self
        phi = integrator.space.phi(attempt.state.levels[0].u)
        filling = norm.filling(phi)
        sizes = self._sizes(norm, filling, phi)
        errors = estimate.by_extrapolation(attempt, integrator.scheme.order)
        floor = 1e-6 * np.abs(self.means) + 1e-300
        error = mean = 0.0
        if errors is not None:
            error, mean = (
                float(np.max(norm(errors, share) / (sizes + floor)))
                for share in (filling, np.ones_like(filling))
            )
        # The filling wavers as an interface crosses cells, which must not pass for a decay.
        count = (self.large_errors + (mean > _DECAY * self.mean_error)) * (error > _LARGE_ERROR)
        return replace(self, sizes=sizes.tolist(), error=error, mean_error=mean, large_errors=count)

    def _with_energy(self, integrator: Integrator, attempt: Attempt) -> "Evidence":
        """A linearised well drags on an interface. That is too smooth for the estimate."""
        old, new = attempt.before.levels[0], attempt.state.levels[0]
        highest, lowest = self.highest, min(self.lowest, new.energy)
        has_jumped = abs(old.energy - self.latest) > 1e3 * old.rounding
        if has_jumped or not attempt.is_unforced or new.version != old.version:
            highest = lowest = new.energy
        evidence = replace(self, highest=highest, lowest=lowest, latest=new.energy, imbalances=0)
        fall, doubt = self._fall(integrator, attempt, has_jumped or new.version != old.version)
        fall += integrator.energy.coupling.frozen_work(old.u, new.u)
        loss = attempt.dissipation - attempt.work
        least, most = sorted((self.loss, loss))
        slack = doubt + _IMBALANCE * max(
            attempt.dissipation, attempt.unaided_dissipation, abs(attempt.work), abs(self.loss)
        )
        counts = fall > _OF_ACCOUNT * (highest - lowest) + 1e3 * old.rounding
        is_off = counts and not least - slack <= fall <= most + slack
        return replace(evidence, loss=loss, fall=fall, imbalances=(self.imbalances + 1) * is_off)

    def _fall(
        self, integrator: Integrator, attempt: Attempt, has_changed: bool
    ) -> tuple[float, float]:
        """The step's fall at the present coefficients, and how much their change may hide of it."""
        levels = attempt.state.levels
        if not has_changed or len(levels) < 3:
            return attempt.before.levels[0].energy - levels[0].energy, 0.0
        old, older = (integrator.energy.value(each) for each in levels[1:3])
        return old - levels[0].energy, abs(older - old - self.fall)

    def _sizes(self, norm: Norm, filling: np.ndarray, phi: np.ndarray) -> np.ndarray:
        distance = phi - np.array(self.means)[:, None]
        return np.maximum(self.sizes, norm(distance, filling))
