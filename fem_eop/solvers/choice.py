"""Picks the path that solves a flow's systems, and hands a system on when one fails."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.equations import Border
from fem_eop.discrete.system.stage import Stage
from fem_eop.discrete.system.system import System
from fem_eop.petsc.krylov import Effort, Solution, first_success
from fem_eop.petsc.options import Options
from fem_eop.solvers.active_set import on_a_face
from fem_eop.solvers.band import Band
from fem_eop.solvers.border import Bordered, with_border
from fem_eop.solvers.box.solver import BoxSolver
from fem_eop.solvers.coupled import Coupled, Equilibrium
from fem_eop.solvers.guess import Guess
from fem_eop.solvers.lu.factorisation import Factorisation, lacks_parallel_lu, relative_size
from fem_eop.solvers.lu.frontal import Frontal
from fem_eop.solvers.multigrid.solver import Multigrid

# Up to this relative size, an LU is still tried where all else has failed.
_LAST_RESORT = 10
# A solver that has failed gets another chance at a step this much longer.
_RETRY_GROWTH = 100
_PREONLY = ("ksp_type", "preonly")


class Solver(Protocol):
    """One way to solve a system. `path` is its name for users.

    Its class has `offer`, which gives what builds it for a flow, or the reason why it cannot serve.
    """

    path: str
    guessed_rows: list[int]

    def tries(
        self, system: System, guess: np.ndarray, effort: Effort, coupled: Coupled | None
    ) -> Iterator[Solution]:
        """Its attempts, each made only if the one before has failed."""

    def destroy(self) -> None: ...


def _plan(
    space: Space, options: Options, asked: str | None
) -> tuple[list[Callable[[], Solver]], dict[str, str]]:
    """What builds each solver to try, the fastest first, and why faster paths have declined."""
    named = options.named
    own = [k for k in named if k.startswith(("pc_", "mat_")) or (k, named[k]) == _PREONLY]
    cycles = [name for name in named if name.startswith("cycle_")]
    kinds: list[Any] = [
        *[Band] * space.problem.is_bounded,
        BoxSolver,
        Multigrid,
        Frontal,
        Factorisation,
    ]
    offers: dict[Any, Any] = {
        kind: f"the PETSc option {own[0]} asks for a preconditioner of PETSc's"
        if own and kind is not Factorisation
        else f"the PETSc option {cycles[0]} asks for multigrid"
        if cycles and not own and kind is not Multigrid and (asked or kind is not Factorisation)
        else kind.offer(space, options)
        for kind in kinds
        if asked in (None, kind.path)
    }
    if asked is None and callable(offers[Multigrid]):
        size, reach = relative_size(space), Frontal.reach(space) if callable(offers[Frontal]) else 1
        if cycles or size > _LAST_RESORT:
            del offers[Frontal], offers[Factorisation]
        elif size <= reach and not lacks_parallel_lu(space):
            del offers[Multigrid]
    reasons = {kind.path: x for kind, x in offers.items() if isinstance(x, str)}
    if not (builders := [x for x in offers.values() if not isinstance(x, str)]):
        raise ValueError(
            f"solver={asked!r} cannot serve, since {reasons[str(asked)]}. Leave it out, and a "
            "path is chosen for you."
        )
    return builders, reasons


class LinearSolver:
    """Tries the solvers in turn. One that has failed waits for a much different step."""

    def __init__(
        self, space: Space, options: Options, equilibrium: Equilibrium | None, asked: str | None
    ) -> None:
        # On several ranks, petsc4py leaves the objects of dropped steppers for this call.
        PETSc.garbage_cleanup(space.layout.comm)
        self._space, self.options = space, options
        self.coupled = Coupled(space, equilibrium, options) if equilibrium else None
        self._builders, self._declined = _plan(space, options, asked)
        self._failures: dict[int, tuple[float, str]] = {}
        self._built: dict[int, Solver] = {}
        self._index = 0
        self._guess = Guess(space, self.current.guessed_rows)

    def __str__(self) -> str:
        path = self.current.path
        passed = {k: f"it declined, since {x}" for k, x in self._declined.items() if k != path}
        for index, (_, failure) in self._failures.items():
            if index < self._index and index in self._built:
                passed[self._built[index].path] = f"its last solve failed ({failure})"
        return "\n".join([str(self.current), *(f"Not {k}: {x}." for k, x in passed.items())])

    @property
    def current(self) -> Solver:
        """The solver that was used last."""
        if self._index not in self._built:
            self._built[self._index] = self._builders[self._index]()
        return self._built[self._index]

    def for_step(self, stage: Stage) -> Callable[[System, Border, float], Bordered]:
        """What solves a step's system, to a tolerance. The user's data are now that step's."""
        return partial(self._step, stage)

    def learn(self, system: System, unknowns: np.ndarray) -> None:
        """Take note of an accepted step, to guess the next from."""
        if self._guess.rows != self.current.guessed_rows:
            self._guess = Guess(self._space, self.current.guessed_rows)
        self._guess.record(unknowns, system.step)

    def forget(self) -> None:
        """Guess from zero again."""
        self._guess = Guess(self._space, self._guess.rows)

    def solve(self, system: System, effort: Effort, guess: np.ndarray | None = None) -> Solution:
        """The first solution found, or the last failure."""
        if guess is None:
            guess = np.broadcast_to(0.0, (len(self._space.unknowns), self._space.layout.size))
        return self._guarded(lambda: first_success(self._tries(system, guess, effort)))

    def destroy(self) -> None:
        """Free the PETSc objects. They are built again if another solve follows."""
        while self._built:
            self._built.popitem()[1].destroy()
        if self.coupled:
            self.coupled.destroy()

    def _guarded(self, solve: Callable[[], Solution]) -> Solution:
        try:
            return solve()
        except PETSc.Error as error:
            if self.options.named:
                raise self.options.refusal(error) from None
            return Solution(None, 0, f"PETSc raised {error}")

    def _step(self, stage: Stage, system: System, border: Border, rtol: float) -> Bordered:
        def bordered(system: System, guess: np.ndarray, rtol: float) -> Bordered:
            solve = partial(self.solve, effort=Effort(rtol))
            return with_border(system, solve(system, guess=guess), border, solve)

        space, guess = self._space, self._guess.predict(system.step)
        if not system.boundary.room:
            return bordered(system, guess, rtol)
        (size,) = space.layout.norms(space.phi(stage.u_star)[:, : space.layout.owned])
        rtol = float(self.options.named.get("ksp_rtol", rtol))
        return on_a_face(system, guess, rtol, size, bordered)

    def _tries(self, system: System, guess: np.ndarray, effort: Effort) -> Iterator[Solution]:
        if effort.most:
            # The failure of a brief try says nothing against the solver.
            yield from self.current.tries(system, guess, effort, self.coupled)
            return
        for index in range(len(self._builders)):
            failed_at = self._failures.get(index, (np.inf,))[0]
            if index + 1 < len(self._builders) and 1 / 2 < system.step / failed_at < _RETRY_GROWTH:
                continue
            self._index = index
            for solution in self.current.tries(system, guess, effort, self.coupled):
                yield solution
            self._failures[index] = system.step, solution.failure
