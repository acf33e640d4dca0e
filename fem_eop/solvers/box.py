"""The fast path for boxes of spectral elements.

Their mass matrix is diagonal, or with a weight it is inverted axis by axis. So the system condenses
to one unknown for each field and node, on which GMRES works. It is preconditioned by the same
system with mean coefficients, which the axes' eigenvectors diagonalise.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fem_eop.discrete.blocks import DEPENDENT, EQUILIBRIUM, PHI
from fem_eop.discrete.dirichlet import Dirichlet
from fem_eop.discrete.space import Space
from fem_eop.discrete.system import Pull, System
from fem_eop.solvers import contrast
from fem_eop.solvers.coupled import Coupled, Iteration
from fem_eop.solvers.gmres import ROUNDING, solve_remainder
from fem_eop.solvers.grid import find_grid
from fem_eop.solvers.krylov import Action, Krylov, Options, Solution
from fem_eop.solvers.mean_system import Frame, MeanSystem, frames
from fem_eop.solvers.remainder import Remainder, is_pointwise
from fem_eop.solvers.scales import balancing_scales

# Within this factor of 1, an array's entries neither overflow nor underflow in single precision.
_SINGLE_RANGE = 1e20
# Single precision pays from so many dofs on, and is allowed up to this bound on its noise in μ.
_SINGLE_FROM, _NOISE = 5000, 0.3
# The tolerance refers to the guess, which must not be this many times the solution.
_OVERSTATED, _PASSES = 10, 5
_RESTART = 60


class BoxSolver:
    """Serves systems that condense, with Dirichlet values on whole sides at most."""

    @classmethod
    def offer(cls, space: Space, options: Options) -> Callable[[], "BoxSolver"] | None:
        """What builds this solver, if it supports the flow."""
        condenses = set(space.blocks.roles) <= {PHI, *DEPENDENT}
        if not condenses or (grid := find_grid(space)) is None:
            return None
        held = (Dirichlet(space.layout, x).fixed for x in (space.problem.bcs, space.problem.mu_bcs))
        found = frames(space, grid, *held)
        return partial(cls, space, options, found) if found else None

    def __init__(self, space: Space, options: Options, frames: list[Frame]) -> None:
        self._space, self._frames = space, frames
        self._means: list[MeanSystem] = []
        # Any other option is PETSc's to follow.
        self._is_unmanaged = set(options.named) <= {"ksp_rtol"}
        self.guessed_rows = [*space.unknowns.rows(PHI), *space.unknowns.rows(EQUILIBRIUM)]
        # The operator comes preconditioned, so that its residual measures the error in y.
        defaults = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 300}
        defaults["ksp_gmres_restart"] = _RESTART
        size = space.fields * frames[0].basis.grid.slabs.size
        self.krylov = Krylov(space.layout.petsc_comm, size, 1, options, defaults)

    def solve(
        self, system: System, guess: np.ndarray, rtol: float, coupled: Coupled | None
    ) -> Solution:
        """The unknowns."""
        space = self._space
        is_local = coupled is None and is_pointwise(system)
        if not (is_local and self._means and all(mean.serves(system) for mean in self._means)):
            self._means.clear()
            self._means += [MeanSystem(f, system, k, is_local) for k, f in enumerate(self._frames)]
        problem = _Preconditioned(system, self._frames, self._means, is_local)
        if (factor := problem.understatement()) > contrast.MOST:
            return Solution(None, 0, "the coefficients vary or couple too much for the box solver")
        rtol = self.krylov.relative_tolerance(rtol) / max(1.0, factor / contrast.HARMLESS)
        start, size = problem.start(guess[space.blocks[PHI]])
        if coupled is None:
            return self._alone(system, problem, start, size, rtol)

        def state(flat: np.ndarray, with_load: bool) -> np.ndarray:
            change = system.change(problem.fields(flat), with_load)
            return space.with_omega(change)[: len(space.moving)]

        scales = balancing_scales(system)
        iteration = Iteration(problem.misfit, state, problem.flat(start), size, scales)
        solution, w, pull = coupled.solve(system, iteration, guess, rtol)
        if solution.unknowns is None:
            return solution
        found = system.completed(problem.fields(solution.unknowns), problem.wall_units, pull=pull)
        return solution._replace(unknowns=space.joined(found, w))

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.krylov.destroy()

    def _alone(
        self,
        system: System,
        problem: "_Preconditioned",
        start: np.ndarray,
        size: float,
        rtol: float,
    ) -> Solution:
        """Corrects `start`, and does so again if that was far larger than the solution."""
        spent = 0
        for passes_left in reversed(range(_PASSES)):
            misfit = problem.misfit_of(start, None, True, size, rtol)
            correction, iterations, failure = self._correction(problem, misfit, rtol, size)
            spent += iterations
            if correction is None:
                return Solution(None, spent, failure)
            start -= problem.fields(correction)
            if not (passes_left and 0 < size < 2 * self._norm(correction)):
                break
            again = problem.start(start)
            if again[1] * _OVERSTATED >= size:
                break
            start, size = again
        del misfit, correction
        return Solution(system.completed(start, problem.wall_units), spent)

    def _correction(
        self, problem: "_Preconditioned", misfit: np.ndarray, rtol: float, size: float
    ) -> Solution:
        """By the cheapest operator whose own error, times the correction, is small enough."""
        if (remainder := problem.remainder) is None:
            return self.krylov.solve(problem.misfit, misfit, rtol, size)
        layout, defect = self._space.layout, self._frames[0].basis.grid.defect
        # Only y acts on the remainder, so the other unknowns' own misfit is their correction.
        on_walls, expected = problem.take_walls(misfit), self._norm(misfit)
        allowed, spent = rtol * max(size, expected), 0
        actions: list[tuple[Action, float]] = [(remainder.action, defect), (problem.misfit, 0.0)]
        ways = [(partial(self.krylov.solve, x, misfit, rtol, size), error) for x, error in actions]
        if self._is_unmanaged:
            dtype = problem.precision(expected, max(size, expected))
            given = (layout, remainder, misfit, expected, allowed, self.krylov.most, dtype)
            ways.insert(0, (partial(solve_remainder, *given), defect))
        for solve, error in ways:
            if error * expected > allowed:
                continue
            unknowns, iterations, failure = solve()
            spent += iterations
            # A brief try ends here, before PETSc takes the memory for its whole basis.
            if unknowns is None and self.krylov.most <= max(spent, _RESTART):
                break
            if unknowns is not None and not error * (expected := self._norm(unknowns)) > allowed:
                unknowns[problem.walls] += on_walls
                break
        return Solution(unknowns, spent, failure)

    def _norm(self, flat: np.ndarray) -> float:
        return float(np.sqrt(self._space.layout.sum([flat @ flat])[0]))


class _Preconditioned:
    """The condensed system times the inverse of its mean, on flat slabs in balanced units."""

    def __init__(
        self, system: System, frames: list[Frame], means: list[MeanSystem], is_pointwise: bool
    ) -> None:
        self._system, self._space, self._frames = system, system.space, frames
        self._slabs, self._means = frames[0].basis.grid.slabs, means
        self.wall_units = np.array([[mean.wall_unit] for mean in self._means])
        self._units = np.ones((1, 1))
        if len(frames) > 1:
            self._units = balancing_scales(system)[self._space.blocks[PHI]]
        self.walls = np.concatenate([k * self._slabs.size + f.held for k, f in enumerate(frames)])
        self.remainder = (
            Remainder(system, frames, means, self._units[:, 0]) if is_pointwise else None
        )

    def understatement(self) -> float:
        if self.remainder and self.remainder.size < 0.5:
            return 1 / (1 - self.remainder.size)
        symbols, largest = [mean.largest for mean in self._means], self._frames[0].basis.largest
        return contrast.understatement(self._system, symbols, largest, self._units)

    def start(self, guess: np.ndarray) -> tuple[np.ndarray, float]:
        """The unknown for a guess of y, which it may overwrite, and the size of y. Masses fit."""
        system, space, layout = self._system, self._space, self._space.layout
        change, fixed = system.change(guess), system.boundary.phi.fixed
        start, squares = (
            np.where(fixed, 0, guess)
            if system.boundary
            else np.require(guess, requirements=["C", "W"]),
            0.0,
        )
        for field, mean in enumerate(self._means):
            own = change[field, : layout.owned]
            if mean.keeps_mean:
                free = ~fixed[field] if system.boundary else np.True_
                gained = system.step * system.terms.supply[field].sum()
                missing, walls, total = layout.sum(
                    [
                        gained - change[field] @ space.volumes,
                        space.volumes[fixed[field]].sum(),
                        own.sum(),
                    ]
                )
                start[field] += missing / (space.volume - walls) * free
                own = own - total / layout.total
            squares += own @ own / self._units[field, 0] ** 2
        return start, float(np.sqrt(layout.sum([squares])[0]))

    def take_walls(self, flat: np.ndarray) -> np.ndarray:
        """The entries at which φ is held, which are then set to 0."""
        values = flat[self.walls]
        flat[self.walls] = 0
        return values

    def misfit(self, flat: np.ndarray, pull: Pull = None, with_load: bool = False) -> np.ndarray:
        return self.misfit_of(self.fields(flat), pull, with_load)

    def precision(self, correction: float, size: float) -> Any:
        """That for a correction to a y of this size.

        Rounding is rough, so μ and the dissipation see it magnified, by up to the largest symbol.
        """
        noise = ROUNDING[np.float32] * max(mean.largest for mean in self._means) * correction
        is_worth_it = self._space.layout.total >= _SINGLE_FROM
        return np.float32 if is_worth_it and noise < _NOISE * size else np.float64

    def misfit_of(
        self, unknown: np.ndarray, pull: Pull, with_load: bool, size: float = 0.0, rtol: float = 0.0
    ) -> np.ndarray:
        """In single precision, if its rounding is far below the share `rtol` of y's `size`."""
        rows = self._system.condensed(unknown, self.wall_units, with_load, pull)
        dtype: Any = np.float64
        if size and self.remainder and len(rows) == 1 and not self._system.boundary:
            own = float(np.sqrt(self._space.layout.sum([np.vdot(rows, rows)])[0]))
            if (
                1 / _SINGLE_RANGE
                < own
                < min(rtol * size / ROUNDING[np.float32] / 10, _SINGLE_RANGE)
            ):
                dtype = self.precision(min(own, size), size)
        pairs = zip(self._means, map(self._slabs.from_dofs, rows), strict=True)
        return self._joined([mean.solve(slab, dtype) for mean, slab in pairs])

    def flat(self, fields: np.ndarray) -> np.ndarray:
        return self._joined([self._slabs.from_dofs(row) for row in fields])

    def fields(self, flat: np.ndarray) -> np.ndarray:
        """The inverse of `flat`."""
        rows = [self._slabs.to_dofs(row) for row in flat.reshape(len(self._means), -1)]
        return self._space.layout.share(rows[0][None] if len(rows) == 1 else self._units * rows)

    def _joined(self, slabs: list[np.ndarray]) -> np.ndarray:
        return slabs[0] if len(slabs) == 1 else (slabs / self._units).ravel()
