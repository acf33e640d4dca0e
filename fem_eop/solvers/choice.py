"""Picks the solver for a flow, and hands a system on when a fast one fails."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fem_eop.discrete.space import Space
from fem_eop.discrete.system import System
from fem_eop.solvers.box import BoxSolver
from fem_eop.solvers.coupled import Coupled, Equilibrium
from fem_eop.solvers.factorisation import Factorisation, lacks_parallel_lu, relative_size
from fem_eop.solvers.frontal import Frontal
from fem_eop.solvers.guess import Guess
from fem_eop.solvers.krylov import Options, Solution
from fem_eop.solvers.mixed import MixedSolver
from fem_eop.solvers.multigrid import Multigrid

type Solver = BoxSolver | MixedSolver

# Up to this relative size, an LU is still tried where all else has failed.
_LAST_RESORT = 10
# A solver that has failed gets another chance at a step this much longer.
_RETRY_GROWTH = 100
_PROBING_ITERATIONS = 40


def _candidates(space: Space, options: Options) -> list[Callable[[], Solver]]:
    """What builds each solver that can serve, the fastest first."""
    factorisation, multigrid = (
        Factorisation.offer(space, options),
        Multigrid.offer(space, options),
    )
    names_its_own = any(name.startswith(("pc_", "mat_")) for name in options.named)
    if names_its_own or options.named.get("ksp_type") == "preonly":
        return [factorisation]
    if any(name.startswith("cycle_") for name in options.named):
        return [multigrid or factorisation]
    excess, fronts = relative_size(space), Frontal.offer(space, options)
    reach = Frontal.reach(space) if fronts else 1
    offers = [
        BoxSolver.offer(space, options),
        multigrid if excess > reach or lacks_parallel_lu(space) else None,
        *[fronts, factorisation] * (excess <= _LAST_RESORT or not multigrid),
    ]
    return [offer for offer in offers if offer]


class LinearSolver:
    """Tries the candidates in turn. One that has failed waits for a much different step."""

    def __init__(self, space: Space, options: Options, equilibrium: Equilibrium | None) -> None:
        # On several ranks, petsc4py leaves the objects of dropped steppers for this call.
        PETSc.garbage_cleanup(space.layout.petsc_comm)
        self._space, self.options = space, options
        self.coupled = Coupled(space, equilibrium, options) if equilibrium else None
        self._candidates = _candidates(space, options)
        self._failed_at = [np.inf] * len(self._candidates)
        self._built: dict[int, Solver] = {}
        self._prober: Frontal | None = None
        self._index = 0
        self._guess = Guess(space, self.current.guessed_rows)

    @property
    def current(self) -> Solver:
        """The solver that was used last."""
        if self._index not in self._built:
            self._built[self._index] = self._candidates[self._index]()
        return self._built[self._index]

    def learn(self, system: System, unknowns: np.ndarray) -> None:
        """Take note of an accepted step, to guess the next from."""
        if self._guess.rows != self.current.guessed_rows:
            self._guess = Guess(self._space, self.current.guessed_rows)
        self._guess.record(unknowns, system.step)

    def forget(self) -> None:
        """Guess from zero again."""
        self._guess = Guess(self._space, self._guess.rows)

    def solve(self, system: System, rtol: float, *, from_guess: bool = True) -> Solution:
        """The first solution found, or the last failure."""
        guess = self._guess.predict(system.step) if from_guess else self._zeros()
        iterations, last = 0, len(self._candidates) - 1
        for index in range(len(self._candidates)):
            if index < last and 1 / 2 < system.step / self._failed_at[index] < _RETRY_GROWTH:
                continue
            self._index = index
            solution = self._solve(None, system, guess, rtol)
            iterations += solution.iterations
            if solution.unknowns is not None:
                break
            self._failed_at[index] = system.step
        return solution._replace(iterations=iterations)

    def probe(self, system: System, rtol: float) -> Solution:
        """A brief try at a system that is no step. Its failure says nothing against the solver."""
        solver = self.current
        if isinstance(solver, Frontal):
            # The steps keep their factors.
            solver = self._prober = self._prober or solver.twin()
        with (self.coupled or solver.krylov).limited(_PROBING_ITERATIONS):
            return self._solve(solver, system, self._zeros(), rtol)

    def _zeros(self) -> np.ndarray:
        return np.broadcast_to(0.0, (len(self._space.unknowns), self._space.layout.size))

    def _solve(
        self, solver: Solver | None, system: System, guess: np.ndarray, rtol: float
    ) -> Solution:
        try:
            return (solver or self.current).solve(system, guess, rtol, self.coupled)
        except BaseException as error:
            # A solve that is broken off leaves PETSc's vectors locked.
            self.destroy()
            if not isinstance(error, PETSc.Error):
                raise
            if isinstance(error.__cause__, KeyboardInterrupt | MemoryError):
                raise error.__cause__ from None
            if self.options.named:
                named = self.options.named
                raise ValueError(f"PETSc refuses petsc_options={named}: {error}") from None
            return Solution(None, 0, f"PETSc raised {error}")

    def destroy(self) -> None:
        """Free the PETSc objects. They are built again if another solve follows."""
        while self._built:
            self._built.popitem()[1].destroy()
        prober, self._prober = self._prober, None
        if prober:
            prober.destroy()
        if self.coupled:
            self.coupled.destroy()
