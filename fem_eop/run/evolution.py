"""A flow on one mesh, with the state that it has reached."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from fem_eop._errors import StepError
from fem_eop.control.norm import Norm
from fem_eop.control.plan import Plan
from fem_eop.control.steps import AdaptiveSteps, FixedSteps
from fem_eop.diagnostics.advice import Advice
from fem_eop.diagnostics.loose import LooseCheck
from fem_eop.diagnostics.runaway import RunawayCheck
from fem_eop.discrete.discretisation import Discretisation
from fem_eop.discrete.energy.coupling import Coupling
from fem_eop.discrete.energy.energy import Energy
from fem_eop.discrete.space.space import Space
from fem_eop.flow.problem import Problem
from fem_eop.form.solver import FormSolver
from fem_eop.io.checkpoint.checkpoint import Checkpoint, read_checkpoint
from fem_eop.run import restart
from fem_eop.run.handover import carried
from fem_eop.run.history import Record
from fem_eop.run.settings import Settings
from fem_eop.solvers.choice import LinearSolver
from fem_eop.solvers.equilibrium.solver import equilibrator
from fem_eop.solvers.equilibrium.tangent import Tangent
from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.inputs import Fields
from fem_eop.stepping.integrator import Integrator
from fem_eop.stepping.prediction import write_predicted
from fem_eop.stepping.state import State


class Driver(Protocol):
    """Steps a flow. An `Evolution` does so on one mesh, and a `Remeshing` on many."""

    @property
    def present(self) -> "Evolution": ...

    def step(self, until: float | None) -> Record: ...

    def follow_edits(self) -> None: ...

    def follow_user(self) -> None: ...

    def capture(self, position: dict[str, Any] | None) -> Checkpoint: ...

    def load(self, path: Path) -> dict[str, Any] | None: ...


def _integrator(problem: Problem, settings: Settings) -> Integrator:
    options = settings.options
    space = Space(problem, settings.compiler, options)
    coupling = Coupling(space)
    equilibrium = Tangent(space, coupling, options) if problem.symbols.unknowns else None
    energy = Energy(
        space, coupling, equilibrator(space, coupling, equilibrium) if equilibrium else None
    )
    discretisation = Discretisation(space, energy, is_adaptive=settings.tolerances is not None)
    if settings.solver == "form":
        solver: LinearSolver = FormSolver(discretisation, options, equilibrium)
    else:
        solver = LinearSolver(space, options, equilibrium, settings.solver)
    return Integrator(
        scheme=settings.scheme,
        correction=settings.correction,
        eta=settings.eta,
        is_stabilised=settings.guards_energy,
        discretisation=discretisation,
        clock=settings.clock,
        solver=solver,
        seed=settings.seed,
    )


class Evolution:
    """All that depends on the mesh."""

    state: State
    plan: Plan
    record: Record

    def __init__(self, problem: Problem, settings: Settings, *, is_blank: bool = False) -> None:
        """It starts from the user's fields, unless it `is_blank` and so waits for a state."""
        self.problem, self.settings = problem, settings
        self.integrator = integrator = _integrator(problem, settings)
        norm, tolerances = Norm(integrator.space), settings.tolerances
        self._fields = Fields(integrator.space)
        self._advice = Advice(integrator, norm, tolerances)
        self.control: FixedSteps | AdaptiveSteps = FixedSteps(integrator)
        if tolerances is not None:
            self.control = AdaptiveSteps(integrator, norm, tolerances, settings.limits)
        if not is_blank:
            self._begin(integrator.start(settings.clock.start, self._fields.read()))

    @property
    def present(self) -> "Evolution":
        return self

    @property
    def t(self) -> float:
        return self.state.t

    def step(self, until: float | None) -> Record:
        """One step from the user's present fields."""
        self.follow_edits()
        return self.commit(*self.attempt(until))

    def attempt(self, until: float | None) -> tuple[Attempt, Plan]:
        """A step that has passed the control, and the plan after it. The state stays as it is."""
        try:
            attempt, plan = self.control.step(self.state, self.plan, until)
            if self._runaway.has_run_away(attempt):
                raise StepError(
                    f"The energy runs to −∞: at t = {self.t:g} it is {self.record.energy:g}, and "
                    "the field grows without bound. Check the signs of the energy's highest terms."
                )
            self._loose.check(attempt)
        except BaseException:
            self.recall()
            raise
        return attempt, plan

    def commit(self, attempt: Attempt, plan: Plan) -> Record:
        """Make an attempt the present state."""
        state = replace(attempt.state, number=self.state.number + 1)
        self._publish(state, plan, self._describe(state, attempt))
        self.integrator.solver.learn(attempt.system, attempt.solves[-1].unknowns)
        self._advice.observe(attempt)
        return self.record

    def recall(self) -> None:
        """Set the user's time and predicted fields back, after a step that was not taken."""
        self.settings.clock.set(self.t)
        self._fields.write_present(self.state)

    def follow_edits(self) -> None:
        """Start afresh if the user has changed the fields."""
        if self._fields.were_edited(self.state):
            self.integrator.return_to(self.state)
            state = self.integrator.start(self.t, self._fields.read())
            state = replace(state, number=self.state.number)
            plan = Plan(self.settings.dt, self.t)
            if len(self.state.levels) == 2:
                # A loop that edits before every step need not search for growing modes in each.
                plan = replace(plan, stability=self.plan.stability)
            self._begin(state, plan)

    def follow_user(self) -> None:
        """Follow edits, and bring the present record's energies up to date with coefficients."""
        self.follow_edits()
        self.integrator.return_to(self.state)
        self.recall()
        self.state = state = self.integrator.revalued(self.state)
        energy, modified = state.levels[0].energy, state.modified_energy
        self.record = replace(self.record, energy=energy, modified_energy=modified)
        if self.problem.symbols.unknowns:
            self._publish(state, self.plan, self.record)

    def round_time(self, t: float) -> None:
        """Move to a time that differs by rounding. The record stays, so no row is doubled."""
        self._publish(replace(self.state, t=t), self.plan, self.record)

    def check_result(self) -> None:
        """See `Advice.check_result`."""
        self._advice.check_result(self.state)

    def capture(self, position: dict[str, Any] | None) -> Checkpoint:
        """The state as plain arrays and numbers, with the `position` of a results folder."""
        parts = (self.state, self.plan, self._is_adaptive, self._advice.evidence, self.record)
        return restart.capture(self.integrator, restart.Snapshot(*parts, position))

    def load(self, path: Path) -> dict[str, Any] | None:
        """Take a checkpoint's state, and give its position in its results folder."""
        return self.restore(read_checkpoint(path, self.problem.space), str(path))

    def restore(self, saved: Checkpoint, source: str) -> dict[str, Any] | None:
        """The inverse of `capture`. `source` names it in messages."""
        try:
            return self._resume(restart.restore(self.integrator, saved, source))
        finally:
            self.recall()

    def loaded_on(self, problem: Problem, path: Path) -> tuple["Evolution", dict[str, Any] | None]:
        """`load` into an evolution on another mesh, which need not resolve the user's start."""
        saved = read_checkpoint(path, problem.space)
        new = Evolution(problem, self.settings, is_blank=True)
        return new, new._resume(restart.restore(new.integrator, saved, str(path)))

    def _resume(self, snapshot: restart.Snapshot) -> dict[str, Any] | None:
        plan, dt = snapshot.plan, self.settings.dt
        if self._is_adaptive != snapshot.is_adaptive or not (self._is_adaptive or plan.dt == dt):
            plan = Plan(dt, snapshot.state.t)
        self._begin(snapshot.state, plan)
        self.record = snapshot.record
        if not snapshot.is_adaptive:
            self._advice.evidence = snapshot.evidence
        return snapshot.position

    def moved_to(
        self, problem: Problem, transfer: Callable[[np.ndarray], np.ndarray]
    ) -> "Evolution":
        """The same evolution on another mesh, to which `transfer` takes rows of values."""
        new = Evolution(problem, self.settings, is_blank=True)
        new._begin(carried(self.state, self.integrator, new.integrator, transfer), self.plan)
        new.record = self.record
        new._advice.follow(self._advice, with_evidence=True)
        new._runaway.limit, new._loose.stiffest = self._runaway.limit, self._loose.stiffest
        return new

    def afresh_on(self, problem: Problem) -> "Evolution":
        """A new start at the present time, from the fields of a flow on another mesh."""
        new = Evolution(problem, self.settings, is_blank=True)
        phi = new._fields.read()
        write_predicted(problem, (phi, np.zeros_like(phi)))
        self.settings.clock.announce(self.t)
        new._begin(replace(new.integrator.start(self.t, phi), number=self.state.number))
        new._advice.follow(self._advice, with_evidence=False)
        return new

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.integrator.solver.destroy()
        self.integrator.space.destroy()

    @property
    def _is_adaptive(self) -> bool:
        return self.settings.tolerances is not None

    def _begin(self, state: State, plan: Plan | None = None) -> None:
        self._publish(state, plan or Plan(self.settings.dt, state.t), self._describe(state))
        self.integrator.solver.forget()
        self._advice.restart(state)
        self._runaway, self._loose = RunawayCheck(self.integrator), LooseCheck(self.integrator)

    def _publish(self, state: State, plan: Plan, record: Record) -> None:
        self.state = state
        self.plan, self.record = plan, record
        try:
            self._fields.write(state)
        except KeyboardInterrupt:
            # Half-written fields would pass for an edit.
            self._fields.write(state)
            raise
        finally:
            self.settings.clock.set(state.t)

    def _describe(self, state: State, step: Attempt | None = None) -> Record:
        level = state.levels[0]
        return Record(
            t=state.t,
            dt=step.dt if step else 0.0,
            energy=level.energy,
            modified_energy=state.modified_energy,
            dissipation=step.dissipation if step else 0.0,
            factor=step.factor if step else math.nan,
            mass=level.mass if self.problem.mass_names else level.mass[0],
            iterations=step.iterations if step else 0,
            limited_by=step.limited_by if step else "",
        )
