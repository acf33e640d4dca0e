"""The stepper that users hold."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any, Self

import numpy as np
from dolfinx import fem

from fem_eop._arguments import choice, per_field, positive, real
from fem_eop._errors import StepError
from fem_eop._parallel import anywhere, on_root, warn
from fem_eop.discrete.energy import Energy
from fem_eop.discrete.forms import Compiler, quadrature_function
from fem_eop.discrete.space import Space
from fem_eop.discrete.transport import Transport
from fem_eop.flow.gradient_flow import GradientFlow
from fem_eop.solvers.choice import LinearSolver
from fem_eop.solvers.krylov import Options
from fem_eop.stepping import restart
from fem_eop.stepping.advice import Advice
from fem_eop.stepping.control import AdaptiveSteps, FixedSteps, Plan
from fem_eop.stepping.corrections import CORRECTIONS
from fem_eop.stepping.history import History, Record
from fem_eop.stepping.inputs import Inputs
from fem_eop.stepping.integrator import Attempt, Integrator
from fem_eop.stepping.journal import Journal
from fem_eop.stepping.norm import Norm
from fem_eop.stepping.progress import progress_bar
from fem_eop.stepping.runaway import RunawayCheck
from fem_eop.stepping.schemes import SCHEMES
from fem_eop.stepping.state import State
from fem_eop.stepping.stops import Stops


class Stepper:
    """Advances a gradient flow, with one linear solve a step.

    Between steps you may change a coefficient, which keeps the scheme's history, or the field,
    from which the scheme then starts afresh. All methods are collective under MPI.

    Args:
        flow: What to advance.
        dt: The step; with a `tolerance`, the first to be tried.
        scheme: "bdf1", "bdf2" or "cn".
        correction: "eop", "req", or "none" for the baseline IEQ method.
        eta: REQ's share of the dissipation, from 0 to 1.
        tolerance: Makes the step adapt, to this local error in the field's units: its RMS over
            the region that the pattern fills. With several fields, one value or a list.
        dt_min: The least adaptive step, but for landings. Needing a shorter one is a `StepError`.
        dt_max: The greatest adaptive step.
        time: A Constant that the stepper sets. The run starts at its value.
        before_step: Sets your data for the time that it is given. A rejected step asks
            again, and CN asks for the middle of a step as well as its end.
        petsc_options: Options of the Krylov solver. They override only what they name.
        petsc_options_prefix: Their prefix in PETSc's database; by default a new one.
        form_compiler_options: For FFCx, as in DOLFINx's `LinearProblem`.
        jit_options: For the C compiler, likewise.
    """

    def __init__(
        self,
        flow: GradientFlow,
        dt: float,
        *,
        scheme: str = "bdf2",
        correction: str = "eop",
        eta: float = 0.5,
        tolerance: float | Sequence[float] | None = None,
        dt_min: float | None = None,
        dt_max: float | None = None,
        time: fem.Constant | None = None,
        before_step: Callable[[float], object] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(flow, GradientFlow):
            raise TypeError(f"flow must be a GradientFlow, not {type(flow).__name__}.")
        self._problem = problem = flow._problem
        self._comm, self._dt = problem.space.mesh.comm, positive("dt", dt)
        method = choice("scheme", scheme, SCHEMES), choice("correction", correction, CORRECTIONS)
        if not 0 <= real("eta", eta) <= 1:
            raise ValueError(f"eta must be between 0 and 1, not {eta}.")
        tolerances, limits = None, _step_limits(dt_min, dt_max, tolerance is not None)
        if tolerance is not None:
            each = per_field("tolerance", tolerance, len(problem.fields), problem.several)
            tolerances = np.array([positive("tolerance", value) for value in each])
        options = Options(petsc_options, petsc_options_prefix)

        space = Space(problem, Compiler(dict(form_compiler_options or {}), dict(jit_options or {})))
        energy, transport = Energy(space), Transport(space)
        self._inputs = Inputs(energy, transport, time, before_step)
        # Only a run that checks the energy can afford the stabiliser, which has no energy law.
        guards_energy = tolerances is not None and correction == "eop"
        solver = LinearSolver(space, options)
        self._integrator = Integrator(
            *method, float(eta), guards_energy, energy, transport, self._inputs, solver
        )
        self._control: FixedSteps | AdaptiveSteps = FixedSteps(self._integrator)
        norm = Norm(space)
        if tolerances is not None:
            self._control = AdaptiveSteps(self._integrator, norm, tolerances, limits, guards_energy)
        state = self._integrator.start(self._inputs.start_time, self._inputs.fields())
        self._advice = Advice(self._integrator, norm, tolerances, state)
        self._journals: dict[Path, Journal] = {}
        self._begin(state, Plan(self._dt, state.t))

    @property
    def t(self) -> float:
        """The present time."""
        return self._state.t

    @property
    def q(self) -> list[fem.Function]:
        """Copies of the auxiliaries, in the order of `print(flow)`, on quadrature spaces."""
        pairs = zip(self._integrator.energy.squares, self._state.levels[0].q, strict=True)
        mesh = self._problem.space.mesh
        return [quadrature_function(mesh, s.points.rule, s.points.to_cells(q)) for s, q in pairs]

    def step(self, until: float | None = None) -> Record:
        """Advance the fields in place by one step, never past `until`.

        Raises:
            StepError: The step failed, and the state is as it was.
        """
        if until is not None and (until := real("until", until)) <= self.t:
            raise ValueError(f"until = {until:g} must be later than the present time, {self.t:g}.")
        self._follow_edits()
        try:
            attempt, plan = self._control.step(self._state, self._plan, until)
            if self._runaway.has_run_away(attempt):
                raise StepError(
                    f"The energy runs to −∞: at t = {self.t:g} it is {self._record.energy:g}, and "
                    "the field grows without bound. Check the signs of the energy's highest terms."
                )
        except BaseException:
            self._inputs.set_clock(self.t)
            raise
        self._commit(attempt.state, plan, self._describe(attempt.state, attempt))
        self._integrator.guess.record(*attempt.solved)
        self._advice.observe(attempt)
        return self._record

    def run(
        self,
        until: float,
        *,
        times: Iterable[float] = (),
        output: str | os.PathLike | None = None,
        resume: bool = False,
        overwrite: bool = False,
        callback: Callable[[Record], object] | None = None,
        progress: bool | None = None,
    ) -> History:
        """Step to the time `until`, and return the records, the starting state first.

        Args:
            until: The last time.
            times: Further times to land on exactly, in any order.
            output: Where to write `history.csv`, a checkpoint and the series `fields.pvd`, which
                shows the first state and every landing. This stepper's later runs add to them.
            resume: Go on from the folder's checkpoint, if it has one. The history then starts
                where the folder's does.
            overwrite: Replace the results in the folder. Without this or `resume`, results there
                raise `FileExistsError`.
            callback: Called with the record of each step. Returning True ends the run.
            progress: Whether to show a bar; by default, on a terminal only.
        """
        until = real("until", until)
        asked = Stops(times, until, self._inputs.start_time, self._dt)
        asked.warn_of_late_times(self._comm, self._record)
        if callback is not None and not callable(callback):
            raise TypeError("callback must be a function of a record.")
        if resume and (overwrite or output is None):
            raise ValueError("resume=True needs an output folder, and excludes overwrite=True.")
        if not resume and asked.end_before(self._record):
            raise ValueError(
                f"until = {until:g} is before the time reached, {self.t:g}: give a later one."
            )
        self._follow_edits()
        self._follow_coefficients()
        journal, records = None, [self._record]
        if output is not None:
            journal, records = self._open(Path(output), resume, overwrite)
        if asked.end_before(self._record):
            # A script in stages must get past its earlier ones.
            warn(
                self._comm,
                f"The results in {output} already reach t = {self.t:g}, so the run to {until:g} "
                "is skipped. The fields are those of the later time.",
            )
            return History(takewhile(lambda r: not asked.end_before(r), records))
        stops = [t for t in asked.after(self._record) if t > self.t]
        if not stops and self.t < until:
            # Or `while stepper.t < until` would never end. The record stays, so no row is doubled.
            self._commit(replace(self._state, t=until), self._plan, self._record)
        try:
            with progress_bar(self._comm, progress, records[0].t, until) as show:
                while stops:
                    records.append(record := self.step(stops[0]))
                    has_landed = record.t == stops[0]
                    del stops[:has_landed]
                    show(record)
                    if journal:
                        journal.add(record, with_frame=has_landed)
                    if callback and anywhere(self._comm, _is_true(callback(record))):
                        break
                    if journal and stops:
                        journal.checkpoint(self._save, if_due=True)
        except StepError:
            self._finish(journal)
            raise
        self._finish(journal)
        self._advice.check_tolerance(self._state)
        return History(records)

    def save(self, path: str | os.PathLike) -> None:
        """Write a checkpoint, from which `load` goes on with any number of ranks.

        It replaces an earlier checkpoint at `path`, but no other file.
        """
        self._follow_edits()
        self._follow_coefficients()
        self._save(Path(path), None)

    def load(self, path: str | os.PathLike) -> None:
        """Go on from a checkpoint of the same problem, or from that in a results folder."""
        self._load(Path(path))

    def close(self) -> None:
        """Free the PETSc objects now. Leaving a `with` block does the same."""
        self._integrator.solver.destroy()
        self._integrator.space.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _begin(self, state: State, plan: Plan) -> None:
        self._commit(state, plan, self._describe(state))
        self._integrator.guess.forget()
        self._advice.restart(state)
        self._runaway = RunawayCheck(self._integrator)

    def _commit(self, state: State, plan: Plan, record: Record) -> None:
        self._state, self._plan, self._record = state, plan, record
        try:
            self._inputs.publish(state)
        except KeyboardInterrupt:
            # Half-written fields would pass for an edit.
            self._inputs.publish(state)
            raise

    def _follow_edits(self) -> None:
        if self._inputs.were_edited(self._state):
            state = self._integrator.start(self.t, self._inputs.fields())
            plan = Plan(self._dt, self.t)
            if len(self._state.levels) == 2:
                # A loop that edits before every step need not search for growing modes in each.
                plan = replace(plan, stability=self._plan.stability)
            self._begin(state, plan)

    def _follow_coefficients(self) -> None:
        """Bring the energies of the present record up to date, for a history to start with."""
        self._inputs.set_clock(self.t)
        state = self._integrator.revalued(self._state)
        energy, modified = state.levels[0].energy, state.modified_energy
        self._state = state
        self._record = replace(self._record, energy=energy, modified_energy=modified)

    def _describe(self, state: State, step: Attempt | None = None) -> Record:
        level = state.levels[0]
        return Record(
            t=state.t,
            dt=step.dt if step else 0.0,
            energy=level.energy,
            modified_energy=state.modified_energy,
            dissipation=step.dissipation if step else 0.0,
            factor=step.factor if step else math.nan,
            mass=level.mass if self._problem.several else level.mass[0],
            iterations=step.iterations if step else 0,
        )

    def _open(self, folder: Path, resume: bool, overwrite: bool) -> tuple[Journal, list[Record]]:
        """The folder's journal with the present state in it, and the history so far."""
        key = on_root(self._comm, folder.resolve)
        journal = None if overwrite else self._journals.get(key)
        if journal is None or not journal.has_files():
            journal = Journal(key, self._problem, resume=resume, overwrite=overwrite)
            if resume and journal.has_checkpoint():
                records = journal.rewind(self._load(journal.checkpoint_path))
                self._journals[key] = journal
                return journal, records
            if resume:
                journal.rewind(None)
            self._journals[key] = journal
        journal.add(self._record, with_frame=True)
        journal.checkpoint(self._save, if_due=True)
        return journal, journal.rewind(journal.position()) if resume else [self._record]

    def _finish(self, journal: Journal | None) -> None:
        if journal:
            journal.add(self._record, with_frame=True)
            journal.checkpoint(self._save, if_due=False)

    def _save(self, path: Path, results: dict[str, Any] | None) -> None:
        self._follow_edits()
        is_adaptive = isinstance(self._control, AdaptiveSteps)
        parts = (self._state, self._plan, is_adaptive, self._advice.trust, self._record, results)
        restart.save(path, self._integrator, restart.Snapshot(*parts))

    def _load(self, path: Path) -> dict[str, Any] | None:
        """Take a checkpoint's state, and give its position in its results folder."""
        try:
            saved = restart.load(path, self._integrator)
        finally:
            self._inputs.set_clock(self.t)
        self._journals.clear()
        is_adaptive, plan = isinstance(self._control, AdaptiveSteps), saved.plan
        if is_adaptive != saved.is_adaptive or not (is_adaptive or plan.dt == self._dt):
            plan = Plan(self._dt, saved.state.t)
        self._begin(saved.state, plan)
        self._record = saved.record
        if not saved.is_adaptive:
            self._advice.trust = saved.trust
        return saved.results


def _step_limits(least: Any, greatest: Any, is_adaptive: bool) -> tuple[float, float]:
    if not is_adaptive and (least is not None or greatest is not None):
        raise ValueError("dt_min and dt_max bound an adaptive step: give a tolerance too.")
    least = 0.0 if least is None else positive("dt_min", least)
    greatest = math.inf if greatest is None else positive("dt_max", greatest)
    if least > greatest:
        raise ValueError(f"dt_min = {least:g} is greater than dt_max = {greatest:g}.")
    return least, greatest


def _is_true(value: object) -> bool:
    """Only True ends a run: a callback may return anything else by accident."""
    return isinstance(value, bool | np.bool_) and bool(value)
