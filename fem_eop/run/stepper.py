"""The stepper that users hold."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from dolfinx import fem

from fem_eop._arguments import checked_seed, choice, positive, real
from fem_eop.adapt.flow import AdaptiveFlow
from fem_eop.discrete.space.assembly import Compiler, quadrature_function
from fem_eop.flow.gradient_flow import GradientFlow
from fem_eop.form.weak_form import WeakForm
from fem_eop.petsc.options import Options
from fem_eop.run.evolution import Driver, Evolution
from fem_eop.run.history import History, Record
from fem_eop.run.loop import Runs
from fem_eop.run.observers import Observers
from fem_eop.run.preview import next_weak_form
from fem_eop.run.remeshing import Remeshing
from fem_eop.run.settings import Settings, checked_limits, checked_tolerances
from fem_eop.stepping.corrections import CORRECTIONS
from fem_eop.stepping.inputs import Clock
from fem_eop.stepping.schemes import SCHEMES

_SOLVERS = ("box", "lu", "multigrid", "form")


class Stepper:
    """Advances a gradient flow, in steps that need only linear solves.

    Between steps you may change a coefficient, which keeps the scheme's history, or the field,
    from which the scheme then starts afresh. All methods are collective under MPI.

    Args:
        flow: What to advance.
        dt: The step; with a `tolerance`, the first to be tried.
        scheme: "bdf1", "bdf2", "cn", or "auto", which needs a `tolerance` and chooses BDF's order
            as it goes.
        correction: "eop", "req", or "none" for the baseline IEQ method.
        eta: REQ's share of the dissipation, from 0 to 1.
        tolerance: Makes the step adapt, to this local error in the field's units: its RMS over
            the region that the pattern fills. With several fields, one value or a list.
        dt_min: The least adaptive step, but for landings. Needing a shorter one is a `StepError`.
        dt_max: The greatest adaptive step.
        time: A Constant that the stepper sets. The run starts at its value.
        before_step: Sets your data for the time that it is given. A rejected step asks
            again, and CN asks for the middle of a step as well as its end.
        seed: Picks the path of the noise, if the flow has a `temperature`.
        observe: Further columns of the history, by name. Each is a UFL functional, taken with the
            flow's weight, or a function of the flow that returns one or a number.
        fields: Further fields of the frames, by name. Each is a Function or a UFL expression, or
            a function of the flow that returns one.
        solver: "box", "lu" or "multigrid" asks for that path, and "form" has DOLFINx assemble
            the UFL form of every step. By default the fastest that can serve is chosen.
        petsc_options: Options of the Krylov solver. They override only what they name.
        petsc_options_prefix: Their prefix in PETSc's database; by default a new one.
        form_compiler_options: For FFCx, as in DOLFINx's `LinearProblem`.
        jit_options: For the C compiler, likewise.
    """

    def __init__(
        self,
        flow: GradientFlow | AdaptiveFlow,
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
        seed: int = 0,
        observe: Mapping[str, Any] | None = None,
        fields: Mapping[str, Any] | None = None,
        solver: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(flow, GradientFlow | AdaptiveFlow):
            raise TypeError(
                f"flow must be a GradientFlow or an AdaptiveFlow, not {type(flow).__name__}."
            )
        if not 0 <= real("eta", eta) <= 1:
            raise ValueError(f"eta must be between 0 and 1, not {eta}.")
        settings = Settings(
            dt=positive("dt", dt),
            scheme=choice("scheme", scheme, SCHEMES),
            correction=choice("correction", correction, CORRECTIONS),
            eta=float(eta),
            tolerances=checked_tolerances(tolerance, flow._problem),
            limits=checked_limits(dt_min, dt_max, tolerance is not None),
            seed=checked_seed(seed),
            clock=Clock(time, before_step),
            options=Options(petsc_options, petsc_options_prefix),
            compiler=Compiler(dict(form_compiler_options or {}), dict(jit_options or {})),
            solver=None if solver is None else choice("solver", solver, {x: x for x in _SOLVERS}),
        )
        steps = f"the fixed step {dt:g}" if tolerance is None else f"the tolerance {tolerance}"
        self._method = f"Scheme: {scheme}, with {steps}\nCorrection: {correction}"
        if not settings.scheme.law.has_step_two:
            self._method += " (unused, since this scheme's modified energy is the true one)"
        observers = Observers(flow, observe, fields, settings.compiler)
        self._driver: Driver = (
            Remeshing(flow, settings)
            if isinstance(flow, AdaptiveFlow)
            else Evolution(flow._problem, settings)
        )
        self._runs = Runs(self._driver, observers)

    @property
    def _evolution(self) -> Evolution:
        return self._driver.present

    def __str__(self) -> str:
        integrator = self._evolution.integrator
        space, constants = integrator.space, len(integrator.space.global_rows)
        count = (len(space.unknowns) - constants) * space.layout.total
        count += constants + len(integrator.constraints)
        return f"{self._method}\nUnknowns: {count:,}\nSolver: {integrator.solver}"

    @property
    def t(self) -> float:
        """The present time."""
        return self._evolution.t

    @property
    def q(self) -> list[fem.Function]:
        """Copies of the auxiliaries, in the order of `print(flow)`, on quadrature spaces."""
        every = (square.points for square in self._evolution.integrator.energy.squares)
        pairs = zip(every, self._evolution.state.levels[0].q, strict=True)
        return [
            quadrature_function(points.mesh, points.rule, points.to_cells(q)) for points, q in pairs
        ]

    def step(self, until: float | None = None) -> Record:
        """Advance the fields in place by one step, never past `until`.

        Raises:
            StepError: The step failed, and the state is as it was.
        """
        if until is not None and (until := real("until", until)) <= self.t:
            raise ValueError(f"until = {until:g} must be later than the present time, {self.t:g}.")
        return self._runs.step(until)

    def weak_form(self) -> WeakForm:
        """The linear problem of the step that would be tried next, in plain UFL.

        It asks `before_step` for your data as that step would, keeps copies of them, and leaves
        the stepper as it was.

        Returns:
            An object with `a`, `L` and `bcs`, for DOLFINx's `LinearProblem`. The sub-spaces of
            their mixed space are the new fields, then their μ, and then ω = −Δφ and its multiplier
            for the fields whose Laplacian occurs. Each stored component counts as a field, and its
            μ is twice `flow.mu` off the diagonal of a symmetric tensor.
        """
        self._driver.follow_edits()
        return next_weak_form(self._evolution)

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
        if callback is not None and not callable(callback):
            raise TypeError("callback must be a function of a record.")
        if resume and (overwrite or output is None):
            raise ValueError("resume=True needs an output folder, and excludes overwrite=True.")
        return self._runs.run(
            self.step,
            real("until", until),
            times,
            None if output is None else Path(output),
            resume=resume,
            overwrite=overwrite,
            callback=callback,
            progress=progress,
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write a checkpoint, from which `load` goes on with any number of ranks.

        It replaces an earlier checkpoint at `path`, but no other file.
        """
        self._runs.save(Path(path))

    def load(self, path: str | os.PathLike) -> None:
        """Go on from a checkpoint of the same problem, or from that in a results folder."""
        self._runs.load(Path(path))

    def close(self) -> None:
        """Free the PETSc objects now. Leaving a `with` block does the same."""
        self._evolution.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
