"""Solves the whole mixed system, with a preconditioner that is kept for as long as it pays."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fem_eop.discrete.space.blocks import PHI
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.system import System
from fem_eop.petsc.krylov import Action, Effort, Krylov, Solution
from fem_eop.petsc.options import Options
from fem_eop.solvers.coupled import Coupled, Iteration
from fem_eop.solvers.scales import balancing_scales

# A preconditioner is renewed at once when the step has moved by more than this factor.
_STEP_RANGE = 3.0
_FEW_ITERATIONS, _REMEMBERED = 5, 500
_ROUNDING = 1e-12


class MixedSolver(ABC):
    """FGMRES on all unknowns. A subclass builds the preconditioner, which costs `renewal_cost`."""

    path: str
    renewal_cost: float  # in iterations

    def __init__(self, space: Space, options: Options, defaults: Mapping[str, Any]) -> None:
        self._layout = space.layout
        self.guessed_rows, self._count = list(range(len(space.unknowns))), len(space.blocks)
        defaults = {"ksp_type": "fgmres", **defaults}
        size = self._count * space.layout.owned
        self.krylov = Krylov(space.layout.comm, size, self._count, options, defaults)
        self._scales, self._tightening = np.ones((self._count, 1)), 1.0
        self._step, self._is_stale = 0.0, True
        self._counts: list[int] = []

    @abstractmethod
    def renew(self, system: System, scales: np.ndarray) -> None:
        """Build the preconditioner for this system."""

    def balance(self, system: System) -> tuple[np.ndarray, float]:
        """The units of the unknowns, and the factor on the tolerance that they call for."""
        return balancing_scales(system), 1.0

    def preconditioner(self, system: System) -> Action | None:
        """The action of a shell PC, if the subclass uses one."""
        return None

    def tries(
        self, system: System, guess: np.ndarray, effort: Effort, coupled: Coupled | None
    ) -> Iterator[Solution]:
        """With the old preconditioner if that may serve, and then with a new one."""
        effort = effort._replace(rtol=self.krylov.relative_tolerance(effort.rtol))
        if not self._is_stale and 1 / _STEP_RANGE <= system.step / self._step <= _STEP_RANGE:
            yield self._iterate(system, guess, effort, coupled)
        self._is_stale, self._step, self._counts = True, system.step, []
        self._scales, self._tightening = self.balance(system)
        self.renew(system, self._scales)
        # The renewal has assembled the terms.
        yield self._iterate(system.assembled(), guess, effort, coupled)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.krylov.destroy()

    def _iterate(
        self, system: System, guess: np.ndarray, effort: Effort, coupled: Coupled | None
    ) -> Solution:
        rtol = max(effort.rtol * self._tightening, min(effort.rtol, _ROUNDING))
        effort = effort._replace(rtol=rtol)
        self._is_stale = True
        if coupled is None:
            solution = self._alone(system, guess, effort)
        else:
            solution = self._with_equilibrium(system, guess, effort, coupled)
        if solution.unknowns is not None:
            self._counts.append(solution.iterations)
            self._is_stale = self._would_renewal_pay()
        return solution

    def _alone(self, system: System, guess: np.ndarray, effort: Effort) -> Solution:
        def operator(flat: np.ndarray) -> np.ndarray:
            return system.apply(self._rows(flat), self._scales).T.ravel()

        start = guess[:, : self._layout.owned] / self._scales
        load = system.load(self._scales)
        residual = load - system.apply(start, self._scales)
        size, misfit = self._layout.norms(load, residual)
        if not misfit < size:
            start, residual = np.zeros_like(start), load
        action, size = self.preconditioner(system), self._reference(system, size, guess)
        solution = self.krylov.solve(operator, residual.T.ravel(), effort, size, action)
        if solution.unknowns is None:
            return solution
        return solution._replace(unknowns=self._unscaled(start + self._rows(solution.unknowns)))

    def _with_equilibrium(
        self, system: System, guess: np.ndarray, effort: Effort, coupled: Coupled
    ) -> Solution:
        space, scales, load = system.space, self._scales, system.load(self._scales)
        moving = space.blocks.rows_of(space.moving)

        def misfit(flat: np.ndarray, pull: np.ndarray, with_load: bool) -> np.ndarray:
            left = system.apply(self._rows(flat), scales, pull)
            return (left - load if with_load else left).T.ravel()

        iteration = Iteration(
            misfit,
            state=lambda flat, _: self._unscaled(self._rows(flat))[moving],
            start=(
                guess[space.unknowns.rows_of(space.blocks), : self._layout.owned] / scales
            ).T.ravel(),
            reference=self._reference(system, self._layout.norms(load)[0], guess),
            scales=scales,
            preconditioner=self.preconditioner(system) or self.krylov.precondition,
        )
        solution, w, _ = coupled.solve(system, iteration, guess, effort)
        if solution.unknowns is None:
            return solution
        return solution._replace(
            unknowns=space.joined(self._unscaled(self._rows(solution.unknowns)), w)
        )

    def _reference(self, system: System, load: float, guess: np.ndarray) -> float:
        """The norm to which the tolerance refers. On a face, μ may be large while y is tiny."""
        if not system.boundary.face:
            return load
        phi = system.space.blocks[PHI]
        return min(load, *self._layout.norms(guess[phi, : self._layout.owned] / self._scales[phi]))

    def _rows(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(-1, self._count).T

    def _unscaled(self, scaled: np.ndarray) -> np.ndarray:
        return self._layout.share(np.multiply(scaled, self._scales, order="C"))

    def _would_renewal_pay(self) -> bool:
        """Whether the last solve was dearer than the mean, or the old age has cost a renewal."""
        counts = self._counts = self._counts[:1] + self._counts[1:][-_REMEMBERED:]
        mean = (self.renewal_cost + sum(counts)) / len(counts)
        wasted = sum(counts) - len(counts) * max(counts[0], _FEW_ITERATIONS)
        return not self.renewal_cost or counts[-1] >= 1 + mean or wasted >= self.renewal_cost
