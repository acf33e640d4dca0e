"""Tries steps, fixed or adaptive, until one passes."""

import math
from dataclasses import replace

import numpy as np

from fem_eop._errors import Inadmissible, StepError
from fem_eop.control import controller, orders
from fem_eop.control.controller import GROWTH, RUNG, Limit
from fem_eop.control.growth.instability import Instability
from fem_eop.control.limiters import LIMITERS, Review
from fem_eop.control.norm import Norm
from fem_eop.control.plan import Plan, Trial, landing
from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.failures import Failure
from fem_eop.stepping.integrator import Advance, Integrator
from fem_eop.stepping.settling import may_jump, settle
from fem_eop.stepping.state import State

# For where the solver's error matters: a seed may hide beside a far larger motion, or the energy
# may rise by it.
_TIGHT_RTOL = 1e-10
_MOST_REJECTIONS = 100
# A fixed step may be longer by this share to land, as on times in single precision.
_STRETCH = 1e-3
_LONGEST = 1e100
_AFTER_FAILURE = 0.25


def _way_ahead(integrator: Integrator, state: State, plan: Plan) -> Advance:
    """The scheme's step, unless the user's fields must first settle."""
    if not (plan.is_new and len(state.levels) == 1):
        return Integrator.advance
    integrator.return_to(state)
    return settle if may_jump(integrator, state) else Integrator.advance


class FixedSteps:
    """Takes the user's step, shortened only to land."""

    def __init__(self, integrator: Integrator) -> None:
        self._integrator = integrator

    def first_trial(self, state: State, plan: Plan, until: float | None) -> Trial:
        return self._trial(state, plan, until)[0]

    def _trial(self, state: State, plan: Plan, until: float | None) -> tuple[Trial, Plan]:
        dt, end = landing(state.t, plan.dt, until, _STRETCH)
        after = replace(plan, origin=end, count=0, is_new=False)
        if dt == plan.dt and end != until:
            after = replace(after, origin=plan.origin, count=plan.count + 1)
            end = after.origin + after.count * dt
        return Trial(_way_ahead(self._integrator, state, plan), state, dt, end, plan.rtol), after

    def step(self, state: State, plan: Plan, until: float | None) -> tuple[Attempt, Plan]:
        """One step, and the plan for the next."""
        (advance, _, dt, end, rtol), after = self._trial(state, plan, until)
        try:
            attempt = advance(self._integrator, state, dt, end, rtol)
        except (Failure, Inadmissible) as error:
            adapt = ", or give a tolerance so that the step adapts"
            raise StepError(
                f"The step of {dt:g} from t = {state.t:g} failed. {error.cause} "
                f"Shorten dt{adapt * (not self._integrator.transport.noise)}. {error.remedy}"
            ) from None
        return replace(attempt, limited_by="fixed" if dt == plan.dt else "landing"), after


class AdaptiveSteps:
    """Attempts steps until the limiters accept one."""

    def __init__(
        self,
        integrator: Integrator,
        norm: Norm,
        tolerances: np.ndarray,
        limits: tuple[float, float],
    ) -> None:
        self._integrator, self._norm, self._tolerances = integrator, norm, tolerances
        self._least, self._greatest = limits[0], min(limits[1], _LONGEST)
        self._instability = Instability(integrator)
        # CN does not damp a misfit in the condition that a value for μ puts on φ.
        self._can_ring = bool(integrator.discretisation.mu_bcs) and integrator.scheme.theta < 1

    def first_trial(self, state: State, plan: Plan, until: float | None) -> Trial:
        dt, end = landing(state.t, self._bounded(Limit("", plan.dt)).dt, until)
        trial = Trial(_way_ahead(self._integrator, state, plan), state, dt, end, plan.rtol)
        return self._afresh(trial) if controller.history_misleads(plan.setback) else trial

    def step(self, state: State, plan: Plan, until: float | None) -> tuple[Attempt, Plan]:
        """One accepted step, and the plan for the next."""
        trial, setback = self.first_trial(state, plan, until), plan.setback
        planned = self._bounded(Limit(plan.limited_by, plan.dt))
        for rejections in range(_MOST_REJECTIONS):
            integrator = self._integrator.at_order(plan.order, trial.state, trial.dt)
            attempt, verdict, after = self._tried(
                integrator, trial, plan, planned.dt, rejections > 0
            )
            if verdict.doubts_solver and trial.rtol > _TIGHT_RTOL:
                trial = trial._replace(rtol=_TIGHT_RTOL)
                continue
            if attempt and trial.state is not state:
                setback = 0.0
            may_ring = self._can_ring and self._least < verdict.dt <= self._greatest / RUNG
            setback = controller.setback(setback, planned.dt, self._bounded(verdict).dt, may_ring)
            if attempt:
                name = planned.name if trial.dt >= planned.dt else "landing"
                # A step that may not grow just after a rejection is still held by its cause.
                is_held = rejections and verdict.name == "ramp"
                after = replace(after, limited_by=planned.name if is_held else verdict.name)
                return replace(attempt, limited_by=name), replace(after, setback=setback)
            if verdict.doubts_order or rejections:
                plan = replace(plan, order=integrator.scheme.order - 1, age=0)
            is_shortest = trial.dt <= max(self._least, 16 * math.ulp(state.t))
            if trial.state is state and (is_shortest or controller.history_misleads(setback)):
                # At the same length: shorter steps would close in on a jump, and never pass it.
                trial = self._afresh(trial)
                continue
            if is_shortest:
                break
            planned = self._bounded(verdict)
            dt, end = landing(state.t, planned.dt, until)
            trial = trial._replace(dt=dt, end=end)
        remedy = verdict.remedy
        if trial.dt <= self._least:
            remedy = f"Lower dt_min, or raise the tolerance. If that does not help: {remedy}"
        raise StepError(
            f"The step collapsed to {trial.dt:g} at t = {state.t:g}, where the energy is "
            f"{state.levels[0].energy:g}. {verdict.cause} {remedy}"
        )

    def _bounded(self, limit: Limit) -> Limit:
        if limit.dt > self._greatest:
            return Limit("dt_max", self._greatest)
        return Limit("dt_min", self._least) if limit.dt < self._least else limit

    def _afresh(self, trial: Trial) -> Trial:
        """The same step without a history."""
        given = self._integrator.discretisation
        is_held = given.has_dirichlet_values or given.constraints or given.admissible
        advance = settle if is_held else trial.advance
        return trial._replace(advance=advance, state=trial.state.restarted())

    def _tried(
        self, integrator: Integrator, trial: Trial, plan: Plan, planned: float, is_retry: bool
    ) -> tuple[Attempt | None, Limit, Plan]:
        """The attempt if it passes, the limit on the next, and the plan after it."""
        dt, order = trial.dt, integrator.scheme.order
        try:
            attempt = trial.advance(integrator, *trial[1:])
            gauges = self._norm, self._tolerances, self._instability
            review = Review(integrator, trial, attempt, *gauges, plan.stability, self._least)
            growth = 1 if is_retry else GROWTH[order]
            verdict = controller.judge((by(review, order) for by in LIMITERS), dt, planned, growth)
        except (Failure, Inadmissible) as error:
            verdict = Limit(error.limit, _AFTER_FAILURE * dt, error.cause, error.remedy, True)
        if verdict.cause:
            return None, verdict, plan

        stability = review.modes[1]
        after = Plan(verdict.dt, attempt.state.t, is_new=False, stability=stability)
        if integrator.scheme.is_auto and len(attempt.before.levels) > order:
            chosen, limit = self._best_order(review, plan.age)
            if chosen != order:
                verdict = controller.judge([limit], dt, planned, 1 if is_retry else GROWTH[chosen])
            after = replace(
                after, dt=verdict.dt, order=chosen, age=(plan.age + 1) * (chosen == order)
            )
        motion = float(np.max(review.change))
        rtol = controller.solver_tolerance(motion, after.order)
        if review.is_seed_hidden:
            rtol = _TIGHT_RTOL
        return replace(attempt, motion=motion), verdict, replace(after, rtol=rtol)

    def _best_order(self, review: Review, age: int) -> tuple[int, Limit]:
        """That for the next step, with its tightest limit."""
        order, dt = review.integrator.scheme.order, review.dt
        limits = {
            k: min((by(review, k) for by in LIMITERS), key=lambda limit: limit.dt)
            for k in (order, *orders.rivals(order, age, len(review.attempt.before.levels)))
        }
        chosen = orders.best(order, {k: min(x.dt, self._greatest) / dt for k, x in limits.items()})
        # The step has passed, and must not fail by what another order would have done.
        return chosen, Limit(limits[chosen].name, max(limits[chosen].dt, dt / 2))
