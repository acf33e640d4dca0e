"""The evolution of an `AdaptiveFlow`: one `Evolution` after the other, each on its own mesh."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem_eop._errors import Inadmissible, ResolutionWarning, StepError
from fem_eop._parallel import anywhere, warn
from fem_eop.adapt import lineage
from fem_eop.adapt.built import Built
from fem_eop.adapt.flow import AdaptiveFlow
from fem_eop.adapt.sameness import check_changes, warn_of_functions
from fem_eop.adapt.sizing import NEGLIGIBLE
from fem_eop.discrete.space.blocks import EQUILIBRIUM
from fem_eop.io.checkpoint.checkpoint import Checkpoint, SavedState
from fem_eop.mesh.refine.bisection import Leaves
from fem_eop.run.evolution import Evolution
from fem_eop.run.history import Record
from fem_eop.run.settings import Settings

# A step is taken again on a finer mesh if a cell that could be split misses the accuracy so often.
_TOO_COARSE = 2.0
# A coarser mesh is worked out when the cells needed fall to the first share, and taken if it has
# at most the second.
_WORTH_A_LOOK, _WORTH_A_CHANGE = 0.7, 0.85
_MOST_REMESHES = 200
# A jump of the energy by this share of its terms is no error of interpolation.
_JUMP = 1e-3
# After a step has failed, so many finer meshes are tried, each with errors taken as this many times
# larger. At degree 3 that asks for cells a quarter of the size.
_RESCUES, _STRICTER = 3, 64.0
# Cells of so many least sizes have their nodes further apart than the waves that grow fastest.
_SEEDLESS = 8.0


class Remeshing:
    """A `Driver` that accepts no step on a mesh which misses the step's end."""

    # About how many cells the fields need, and the most since the mesh was last looked at.
    _needed: float
    _needed_then: float

    def __init__(self, flow: AdaptiveFlow, settings: Settings) -> None:
        self._flow, self._built = flow, flow._present
        self.present = Evolution(flow._problem, settings)
        self._has_lost_seeds = False
        self._forget()

    def step(self, until: float | None) -> Record:
        """See `Evolution.step`."""
        self.follow_edits()
        sizing = self._flow._sizing
        if not self._flow._is_latest:
            # A mesh was given up, and the user's callbacks may hold what was built for it.
            self._move(lambda: self._built.leaves)
        if self._needed < _WORTH_A_LOOK * self._needed_then:
            self._coarsen()
        rescues, has_overshot = 0, False
        for count in range(_MOST_REMESHES):
            try:
                attempt, plan = self.present.attempt(until)
            except StepError:
                if (rescues := rescues + 1) > _RESCUES or not self._refines_for(until):
                    raise
                continue
            errors, ranges, is_unstable = self._errors(attempt.state.levels[0].u)
            self._check_seeds(is_unstable)
            errors = np.maximum(errors, of_coefficients := self._built.coefficient_errors())
            is_missed = (errors > _TOO_COARSE) & self._built.can_shrink
            missed, needed = self._layout.sum(
                [is_missed.sum(), np.sum(2.0 ** np.minimum(sizing.halvings(errors), 0))]
            )
            if not missed:
                self._ranges, self._needed = ranges, float(needed)
                # After an overshoot, the next step looks for a coarser mesh.
                self._needed_then = max(self._needed_then, self._needed * (1 + has_overshot))
                return self.present.commit(attempt, plan)
            # A feature that is new to a large cell has all of that cell refined.
            is_new = np.any(of_coefficients[is_missed] > _STRICTER)
            has_overshot |= anywhere(self._layout.comm, is_new)
            del attempt
            self.present.recall()
            # Within one step it coarsens only once, or it might go back and forth.
            if count or not self._moves(partial(self._fitted, errors, may_coarsen=True)):
                self._move(partial(self._fitted, errors, may_coarsen=False))
            self._needed_then = 0.0
        raise StepError(
            f"The step from t = {self.present.t:g} outran {_MOST_REMESHES} meshes: "
            "shorten dt, or give a tolerance."
        )

    def follow_edits(self) -> None:
        """Start afresh if the user has changed the fields, on this mesh or through `edit`."""
        if self._flow._present is self._built:
            self.present.follow_edits()
            return
        old, built = self.present, self._flow._present
        old.integrator.return_to(old.state)
        self._adopt(built, self._checked(old.afresh_on(built.problem), built))
        self._forget()

    def follow_user(self) -> None:
        """See `Evolution.follow_user`."""
        self.follow_edits()
        self.present.follow_user()

    def capture(self, position: dict[str, Any] | None) -> Checkpoint:
        """The state, with what it takes to make its mesh again."""
        saved = self.present.capture(position)
        saved.cellwise[lineage.NAME] = lineage.of(self._flow._forest, self._built)
        saved.meta["adaptation"] = {
            "ranges": self._ranges.tolist(),
            "needed": [self._needed, self._needed_then],
        }
        return saved

    def load(self, path: Path) -> dict[str, Any] | None:
        """Go on from a checkpoint, on its mesh."""
        flow = self._flow
        saved = SavedState(flow._forest.comm, path)
        built = flow._built(lineage.leaves_in(saved, flow._sizing), self._built)
        with self._on(built):
            new, position = self.present.loaded_on(built.problem, path)
            self._adopt(built, new)
        kept = saved.meta["adaptation"]
        self._forget()
        self._needed, self._needed_then = kept["needed"]
        if len(kept["ranges"]) == len(self._ranges):
            self._ranges = np.array(kept["ranges"])
        return position

    @property
    def _layout(self) -> Any:
        return self.present.integrator.space.layout

    def _forget(self) -> None:
        level = self.present.state.levels[0]
        self._ranges = np.zeros(len(self._watched(level.u)))
        self._scale = abs(level.energy) + abs(level.quadratic)
        self._needed = self._needed_then = 0.0
        self._was_unstable = self._errors(level.u)[2]

    def _watched(self, u: np.ndarray) -> np.ndarray:
        space = self.present.integrator.space
        return np.concatenate([space.phi(u), u[space.state[EQUILIBRIUM]]])

    def _errors(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of the fields over the accuracy, their greatest ranges, and the unstable cells."""
        rows, indicator, problem = self._watched(u), self._built.indicator, self._built.problem
        ranges = np.maximum(indicator.ranges(rows), self._ranges)
        count = len(problem.components)
        ranges[:count] = problem.components.largest(ranges[:count])
        for unknown in problem.symbols.unknowns:
            own = count + np.array(unknown.rows)
            ranges[own] = 0 if unknown.is_global else ranges[own].max()
        errors, is_unstable = self._built.field_errors(rows, ranges)
        return errors, ranges, is_unstable

    def _check_seeds(self, is_unstable: np.ndarray) -> None:
        """Cells that were made coarse while the state was stable have kept no seeds."""
        is_coarse = self._built.coefficients.sizes >= _SEEDLESS * self._flow._sizing.min_size
        is_new = is_unstable & ~self._was_unstable
        self._was_unstable = is_unstable
        if not self._has_lost_seeds and anywhere(self._layout.comm, is_new[is_coarse].any()):
            self._has_lost_seeds = True
            warn(
                self._layout.comm,
                "A nearly uniform region has become unstable where the cells were too coarse to "
                "keep small seeds, so it may separate late. Add seeds now with flow.edit, or use a "
                "GradientFlow on a fixed mesh.",
                ResolutionWarning,
            )

    def _refines_for(self, until: float | None) -> bool:
        """After a step has failed, go to a finer mesh if there is one that may help."""
        present, built = self.present, self._built
        errors = self._errors(present.state.levels[0].u)[0]
        trial = present.control.first_trial(present.state, present.plan, until)
        integrator = present.integrator.at_order(present.plan.order, trial.state, trial.dt)
        try:
            # However wrong, a step that nothing controls shows where the fields will move.
            with suppress(StepError, Inadmissible):
                errors = self._errors(trial.advance(integrator, *trial[1:]).state.levels[0].u)[0]
            errors = np.maximum(errors, built.coefficient_errors())
        finally:
            present.recall()
        held = integrator.discretisation.bcs.fixed | integrator.discretisation.mu_bcs.fixed
        is_held = built.indicator.by_cell(held).any(axis=(0, 1))
        errors = _STRICTER * np.maximum(errors, _STRICTER * is_held)
        if not anywhere(self._layout.comm, np.any((errors > 1) & built.can_shrink)):
            return False
        # If there is no such mesh, the failure of the step is the one to report.
        with suppress(StepError):
            self._move(partial(self._fitted, errors, may_coarsen=False))
            self._needed_then = 0.0
        return self._built is not built

    def _fitted(self, errors: np.ndarray | float, may_coarsen: bool) -> Leaves:
        """The mesh for these errors, the present coefficients, and all levels of the scheme."""
        self.present.integrator.return_to(self.present.state)
        errors = np.maximum(errors, self._built.coefficient_errors())
        for level in self.present.state.levels:
            errors = np.maximum(errors, self._errors(level.u)[0])
        built = self._built
        return self._flow._sizing.fitted(built.leaves, built.whole(np.asarray(errors)), may_coarsen)

    def _coarsen(self) -> None:
        leaves = self._fitted(0.0, may_coarsen=True)
        is_worth_it = len(leaves.keys) <= _WORTH_A_CHANGE * len(self._built.leaves.keys)
        if is_worth_it and not self._moves(lambda: leaves):
            self._move(lambda: self._built.leaves)
        self._needed_then = self._needed

    def _moves(self, leaves: Callable[[], Leaves]) -> bool:
        """`_move`, unless coarser cells would take the fields out of the energy's domain."""
        try:
            self._move(leaves)
        except StepError as error:
            if isinstance(error.__cause__, Inadmissible):
                return False
            raise
        return True

    def _move(self, leaves: Callable[[], Leaves]) -> None:
        """Take the present state to another mesh, or leave all as it is and raise `StepError`."""
        old, before = self.present, self._built
        old.integrator.return_to(old.state)
        # Coefficients may have changed since the last step, which is no fault of the new mesh.
        level = old.integrator.revalued(old.state).levels[0]
        # Nor is a coefficient that only it resolves, or the rounding of a uniform field's energy.
        is_missed = (before.coefficient_errors() > _TOO_COARSE) & before.can_shrink
        errors, _, is_unstable = self._errors(level.u)
        misses, varies = self._layout.max([is_missed.any(), np.any(errors > NEGLIGIBLE)])
        self._check_seeds(is_unstable)
        try:
            built = self._flow._built(leaves(), before)
            with self._on(built):
                new = old.moved_to(built.problem, partial(before.carried_to, built))
                self._adopt(built, self._checked(new, built))
        except Exception as error:
            old.recall()
            raise StepError(
                f"The mesh could not be changed at t = {old.t:g}, because of "
                f"{type(error).__name__}: {error}\nThe state at that time is kept, on its mesh."
            ) from error
        self._was_unstable = self._errors(new.state.levels[0].u)[2]
        warn_of_functions(before, built, old.settings.clock.has_callback)
        self._scale = max(self._scale, abs(level.energy) + abs(level.quadratic))
        jump = abs(new.state.levels[0].energy - level.energy)
        if varies and not misses and jump > _JUMP * self._scale + 1e3 * level.rounding:
            warn(
                self._layout.comm,
                "The energy has jumped by over 0.1% on a new mesh. If build has coefficients that "
                "vary in space, give them the same values on every mesh. Otherwise lower accuracy.",
            )

    def _checked(self, new: Evolution, built: Built) -> Evolution:
        """An evolution at the present time, if it has the present coefficients."""
        try:
            check_changes(self._built, built)
        except ValueError:
            new.destroy()
            raise
        return new

    def _adopt(self, built: Built, new: Evolution) -> None:
        old = self.present
        self.present, self._built = new, built
        old.destroy()

    @contextmanager
    def _on(self, built: Built) -> Iterator[None]:
        """The user's callbacks see the flow on this mesh. It stays only if that is adopted."""
        self._flow._present = built
        try:
            yield
        finally:
            self._flow._present = self._built
            self.present.settings.clock.set(self.present.t)
