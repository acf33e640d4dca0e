"""Tries steps, fixed or adaptive, until one passes."""

import math
from dataclasses import replace

import numpy as np

from fem_eop._errors import StepError
from fem_eop.discrete.energy import Energy
from fem_eop.stepping import controller, estimate, orders, unsymmetric
from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.controller import Candidate, Verdict
from fem_eop.stepping.failures import Failure
from fem_eop.stepping.instability import Instability
from fem_eop.stepping.integrator import Advance, Integrator
from fem_eop.stepping.norm import Norm
from fem_eop.stepping.plan import Plan, Trial, landing
from fem_eop.stepping.settling import may_jump, settle
from fem_eop.stepping.state import State

# A seed may hide beside a far larger motion, to which the solver's error is in proportion.
_RTOL_FOR_A_HIDDEN_SEED = 1e-10
_MOST_REJECTIONS = 100
# A fixed step may be longer by this share to land, as on times in single precision.
_STRETCH = 1e-3
_LONGEST = 1e100
_CONSTRAINT_ROUNDING = 1e-14
# The split's rounding moves a field at rest, but that raises its energy only in second order.
_SECOND_ORDER = 1e-8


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
        except Failure as error:
            adapt = ", or give a tolerance so that the step adapts"
            raise StepError(
                f"The step of {dt:g} from t = {state.t:g} failed. {error} "
                f"Shorten dt{adapt * (not self._integrator.transport.noise)}. {error.remedy}"
            ) from None
        return attempt, after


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
        # CN does not damp a misfit in the condition that a value for μ puts on φ.
        self._can_ring = bool(integrator.discretisation.mu_bcs) and integrator.scheme.theta < 1

    def first_trial(self, state: State, plan: Plan, until: float | None) -> Trial:
        dt, end = landing(state.t, self._within_limits(plan.dt), until)
        trial = Trial(_way_ahead(self._integrator, state, plan), state, dt, end, plan.rtol)
        return self._afresh(trial) if controller.history_misleads(plan.setback) else trial

    def step(self, state: State, plan: Plan, until: float | None) -> tuple[Attempt, Plan]:
        """One accepted step, and the plan for the next."""
        trial, planned = self.first_trial(state, plan, until), self._within_limits(plan.dt)
        setback, attempt = plan.setback, None
        for rejections in range(_MOST_REJECTIONS):
            integrator = self._integrator.at_order(plan.order, trial.state, trial.dt)
            try:
                attempt = trial.advance(integrator, *trial[1:])
                verdict, after = self._review(
                    integrator, attempt, trial, plan, planned, rejections > 0
                )
            except Failure as error:
                verdict = controller.after_failure(trial.dt, str(error), error.remedy)
            if trial.state is not state and not verdict.cause:
                setback = 0.0
            may_ring = (
                self._can_ring and self._least < verdict.dt <= self._greatest / controller.RUNG
            )
            setback = controller.setback(
                setback, planned, self._within_limits(verdict.dt), may_ring
            )
            if attempt and not verdict.cause:
                return attempt, replace(after, setback=setback)
            # The next attempt needs its memory.
            attempt = None
            if verdict.doubts_order or rejections:
                plan = replace(plan, order=integrator.scheme.order - 1, age=0)
            is_shortest = trial.dt <= max(self._least, 16 * math.ulp(state.t))
            if trial.state is state and (is_shortest or controller.history_misleads(setback)):
                # At the same length: shorter steps would close in on a jump, and never pass it.
                trial = self._afresh(trial)
                continue
            if is_shortest:
                break
            planned = max(verdict.dt, self._least)
            dt, end = landing(state.t, planned, until)
            trial = trial._replace(dt=dt, end=end)
        remedy = verdict.remedy
        if trial.dt <= self._least:
            remedy = f"Lower dt_min, or raise the tolerance. If that does not help: {remedy}"
        raise StepError(
            f"The step collapsed to {trial.dt:g} at t = {state.t:g}, where the energy is "
            f"{state.levels[0].energy:g}. {verdict.cause} {remedy}"
        )

    def _within_limits(self, dt: float) -> float:
        return min(max(dt, self._least), self._greatest)

    def _afresh(self, trial: Trial) -> Trial:
        """The same step without a history."""
        advance = settle if self._integrator.discretisation.has_dirichlet_values else trial.advance
        return trial._replace(advance=advance, state=trial.state.restarted())

    def _defects(self, attempt: Attempt) -> np.ndarray:
        """Each |C − C₀|, over what an error of the tolerance in the fields could make of it."""
        integrator, state = self._integrator, attempt.state
        if integrator.constraints.are_linear:
            return np.zeros(0)
        space, potentials = integrator.space, integrator.constraints.potentials(state.levels[0].u)
        allowed = space.layout.sum(np.abs(potentials) @ space.volumes) @ self._tolerances
        return np.abs(state.multipliers.defects) / allowed

    def _review(
        self,
        integrator: Integrator,
        attempt: Attempt,
        trial: Trial,
        plan: Plan,
        planned: float,
        is_retry: bool,
    ) -> tuple[Verdict, Plan]:
        """The controller's verdict, and the plan if that is to accept."""
        order, levels = integrator.scheme.order, attempt.before.levels
        old, new = (integrator.space.phi(each.u) for each in (levels[0], attempt.state.levels[0]))
        filling, is_first = self._norm.filling(new), len(levels) == 1
        change = self._norm(new - old, filling)
        has_moved = change > 1e-13 * self._norm(new, filling)
        error, halfway = self._error(integrator, attempt, trial, filling)
        is_guarded = self._guards_energy and has_moved.any()
        candidate = Candidate(
            dt=attempt.dt,
            planned=planned,
            error=error,
            order=1 if is_first else order,
            rise=_rise(integrator.energy, attempt) if is_guarded else 0.0,
            is_retry=is_retry,
            is_first=is_first,
        )
        # A search for growing modes is dear, and is spared an attempt that fails anyway.
        if (verdict := controller.judge(candidate)).cause:
            return verdict, plan
        longest, stability = self._instability.longest_step(attempt, plan.stability, has_moved)
        if unsymmetric.is_unsymmetric(attempt):
            with np.errstate(all="ignore"):
                seen = unsymmetric.longest_later_step(attempt, self._integrator.scheme, has_moved)
            if halfway is not None and not plan.stability.means:
                seen = unsymmetric.longest_first_step(attempt, halfway, has_moved)
            longest = min(longest, max(seen, self._least))

        def limit(order: int) -> float:
            return min(longest, stability.longest_at(order))

        verdict = controller.judge(replace(candidate, longest=limit(order)))
        after = Plan(verdict.dt, attempt.state.t, is_new=False, stability=stability)
        if integrator.scheme.is_auto and halfway is None and not verdict.cause:
            rivals = orders.rivals(order, plan.age, len(levels))
            errors = {k: self._size(estimate.by_extrapolation(attempt, k), filling) for k in rivals}
            limits = {k: min(limit(k), self._greatest) for k in (order, *rivals)}
            if (chosen := orders.best(candidate, errors, limits)).order != order:
                verdict = controller.judge(chosen)
            age = (plan.age + 1) * (chosen.order == order)
            after = replace(after, dt=verdict.dt, order=chosen.order, age=age)
        rtol = controller.solver_tolerance(np.max(change / self._tolerances), after.order)
        if attempt.growth < stability.rate * attempt.dt / 4:
            rtol = _RTOL_FOR_A_HIDDEN_SEED
        return verdict, replace(after, rtol=rtol)

    def _error(
        self, integrator: Integrator, attempt: Attempt, trial: Trial, filling: np.ndarray
    ) -> tuple[float, np.ndarray | None]:
        """That of a step over the tolerance, and the fields halfway if it took two half steps."""
        errors, halfway = estimate.by_extrapolation(attempt, integrator.scheme.order), None
        if errors is None:
            errors, halfway = estimate.by_doubling(integrator, attempt, trial.advance, trial.rtol)
        if attempt.system.terms.by_fields and not integrator.transport.feedback.is_linear:
            misfit = estimate.of_linearisation(integrator, attempt, self._tolerances)
            errors = np.maximum(np.abs(errors), np.abs(misfit))
        return float(np.max([self._size(errors, filling), *self._defects(attempt)])), halfway

    def _size(self, errors: np.ndarray | None, filling: np.ndarray) -> float:
        if errors is None:
            return math.inf
        return float(np.max(self._norm(errors, filling) / self._tolerances))


def _rise(energy: Energy, attempt: Attempt) -> float:
    """By how much E − Σ λ(C − C₀) has risen beyond rounding, with nothing to drive it."""
    old, new = attempt.before.levels[0], attempt.state.levels[0]
    if not (attempt.is_unforced and new.version == old.version):
        return 0.0
    values, targets, defects = attempt.state.multipliers
    rise = new.energy - old.energy - values @ (defects - attempt.before.multipliers.defects)
    rounding = old.own_rounding + _SECOND_ORDER * old.rounding
    rounding += _CONSTRAINT_ROUNDING * float(np.abs(values) @ np.abs(targets))
    return float(rise) if rise > rounding and rise > rounding + energy.noise(new) else 0.0
