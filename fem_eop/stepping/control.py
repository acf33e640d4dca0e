"""The choice of the next step: fixed or adaptive, and landing on given times."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem_eop._errors import StepError
from fem_eop.discrete.energy import Energy
from fem_eop.stepping import controller, estimate
from fem_eop.stepping.controller import Candidate, Verdict
from fem_eop.stepping.failures import Failure
from fem_eop.stepping.instability import Instability, Stability
from fem_eop.stepping.integrator import Advance, Attempt, Integrator
from fem_eop.stepping.norm import Norm
from fem_eop.stepping.settling import is_cornered, misleads, settle
from fem_eop.stepping.state import State

_RTOL = 1e-8
# A seed may hide beside a far larger motion, to which the solver's error is in proportion.
_RTOL_FOR_A_HIDDEN_SEED = 1e-10
_MOST_REJECTIONS = 100
# A fixed step may be longer by this share to land, as on times in single precision.
_STRETCH = 1e-3
_LONGEST = 1e100


@dataclass(frozen=True)
class Plan:
    """What the control remembers.

    Attributes:
        dt: The next step, unless it must land on a time.
        origin: The time of the last landing, and `count` the fixed steps since. A sum would drift.
        rtol: The tolerance of the next linear solve.
        stalls: For how many adaptive attempts the step has not grown.
        is_new: Whether no step has been taken from the user's fields.
        stability: What is known of growing modes.
    """

    dt: float
    origin: float
    count: int = 0
    rtol: float = _RTOL
    stalls: int = 0
    is_new: bool = True
    stability: Stability = field(default_factory=Stability)

    @staticmethod
    def from_dict(entries: dict[str, Any]) -> "Plan":
        """The inverse of `asdict`."""
        return replace(Plan(**entries), stability=Stability(**entries.get("stability", {})))


def landing(t: float, dt: float, until: float | None, stretch: float = 0.0) -> tuple[float, float]:
    """The length and the end of a step of about `dt`. Two share a rest that leaves a sliver."""
    if until is None:
        return dt, t + dt
    rest, slack = until - t, 1e-9 * dt + 4 * math.ulp(until)
    if rest <= dt * (1 + stretch) + slack:
        return (dt if abs(rest - dt) <= slack else rest), until
    return (rest / 2, t + rest / 2) if rest < 1.5 * dt - slack else (dt, t + dt)


def _way_ahead(integrator: Integrator, state: State, plan: Plan) -> Advance:
    """The scheme's step, unless the user's fields must first settle."""
    is_start = plan.is_new and len(state.levels) == 1
    return settle if is_start and integrator.may_jump(state) else Integrator.advance


class FixedSteps:
    """Takes the user's step, shortened only to land."""

    def __init__(self, integrator: Integrator) -> None:
        self._integrator = integrator

    def step(self, state: State, plan: Plan, until: float | None) -> tuple[Attempt, Plan]:
        """One step, and the plan for the next."""
        advance = _way_ahead(self._integrator, state, plan)
        dt, end = landing(state.t, plan.dt, until, _STRETCH)
        if dt == plan.dt and end != until:
            plan = replace(plan, count=plan.count + 1)
            end = plan.origin + plan.count * dt
        else:
            plan = replace(plan, origin=end, count=0)
        try:
            return advance(self._integrator, state, dt, end, _RTOL), replace(plan, is_new=False)
        except Failure as error:
            raise StepError(
                f"The step of {dt:g} from t = {state.t:g} failed. {error} "
                f"Shorten dt, or give a tolerance so that the step adapts. {error.remedy}"
            ) from None


class AdaptiveSteps:
    """Attempts steps, and measures each for the controller, until it accepts one."""

    def __init__(
        self,
        integrator: Integrator,
        norm: Norm,
        tolerances: np.ndarray,
        limits: tuple[float, float],
        guards_energy: bool,
    ) -> None:
        self._integrator, self._norm, self._tolerances = integrator, norm, tolerances
        self._least, self._greatest = limits[0], min(limits[1], _LONGEST)
        self._guards_energy, self._instability = guards_energy, Instability(integrator)

    def step(self, state: State, plan: Plan, until: float | None) -> tuple[Attempt, Plan]:
        """One accepted step, and the plan for the next."""
        planned = min(max(plan.dt, self._least), self._greatest)
        integrator, stalls = self._integrator, plan.stalls
        advance, is_stuck = _way_ahead(integrator, state, plan), False
        for rejections in range(_MOST_REJECTIONS):
            if is_stuck or misleads(integrator, rejections, stalls):
                state, stalls = integrator.restarted(state), 0
                advance = settle if integrator.is_held else advance
            dt, end = landing(state.t, planned, until)
            try:
                attempt = advance(integrator, state, dt, end, plan.rtol)
                verdict, after = self._review(attempt, advance, plan, planned, rejections > 0)
            except Failure as error:
                verdict = controller.after_failure(dt, str(error), error.remedy)
            if not verdict.cause:
                has_stalled = verdict.dt <= min(plan.dt, self._greatest / controller.RUNG)
                return attempt, replace(after, stalls=(stalls + 1 + rejections) * has_stalled)
            if is_stuck := advance is not settle and is_cornered(integrator, state.t, dt):
                continue
            if dt <= max(self._least, 16 * math.ulp(state.t)):
                break
            planned = max(verdict.dt, self._least)
        remedy = verdict.remedy
        if dt <= self._least:
            remedy = f"Lower dt_min, or raise the tolerance. If that does not help: {remedy}"
        raise StepError(
            f"The step collapsed to {dt:g} at t = {state.t:g}, where the energy is "
            f"{state.levels[0].energy:g}. {verdict.cause} {remedy}"
        )

    def _review(
        self, attempt: Attempt, advance: Advance, plan: Plan, planned: float, is_retry: bool
    ) -> tuple[Verdict, Plan]:
        """The controller's verdict, and the plan if that is to accept."""
        old, new = attempt.before.levels[0], attempt.state.levels[0]
        filling, is_first = self._norm.filling(new.u), len(attempt.before.levels) == 1
        change = self._norm(new.u - old.u, filling)
        has_moved = change > 1e-13 * self._norm(new.u, filling)
        errors = estimate.by_extrapolation(self._integrator, attempt)
        if errors is None:
            errors = estimate.by_doubling(self._integrator, attempt, advance, plan.rtol)
        candidate = Candidate(
            dt=attempt.dt,
            planned=planned,
            error=float(np.max(self._norm(errors, filling) / self._tolerances)),
            order=1 if is_first else self._integrator.scheme.order,
            rise=_rise(self._integrator.energy, attempt)
            if self._guards_energy and has_moved.any()
            else 0.0,
            is_retry=is_retry,
            is_first=is_first,
        )
        # A search for growing modes is dear, and is spared an attempt that fails anyway.
        if (verdict := controller.judge(candidate)).cause:
            return verdict, plan
        longest, stability = self._instability.longest_step(attempt, plan.stability, has_moved)
        verdict = controller.judge(replace(candidate, longest=longest))
        rtol = controller.solver_tolerance(np.max(change / self._tolerances))
        if attempt.growth < stability.rate * attempt.dt / 4:
            rtol = _RTOL_FOR_A_HIDDEN_SEED
        end = attempt.state.t
        return verdict, Plan(verdict.dt, end, rtol=rtol, is_new=False, stability=stability)


def _rise(energy: Energy, attempt: Attempt) -> float:
    """By how much the energy has risen beyond rounding, with nothing to drive it."""
    old, new = attempt.before.levels[0], attempt.state.levels[0]
    rise = new.energy - old.energy if attempt.is_unforced and new.version == old.version else 0.0
    return rise if rise > old.rounding and rise > old.rounding + energy.noise(new) else 0.0
