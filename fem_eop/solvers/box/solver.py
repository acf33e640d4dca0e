"""The fast path for boxes of spectral elements.

Their mass matrix is diagonal, or with a weight it is inverted axis by axis. So the system condenses
to one unknown for each field and node, on which GMRES works. It is preconditioned by the same
system with mean coefficients, which the axes' eigenvectors diagonalise.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fem_eop import _sizes
from fem_eop.discrete.space.blocks import DEPENDENT, EQUILIBRIUM, MU, PHI
from fem_eop.discrete.space.operators import Operator
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.system import Pull, System
from fem_eop.petsc.krylov import Action, Effort, Krylov, Solution, logged
from fem_eop.petsc.options import Options
from fem_eop.solvers.box import contrast
from fem_eop.solvers.box.condensed import Condensed, change_of
from fem_eop.solvers.box.grid import find_grid
from fem_eop.solvers.box.mean_system import Frame, MeanSystem, frames
from fem_eop.solvers.box.remainder import Remainder, is_pointwise
from fem_eop.solvers.coupled import Coupled, Iteration
from fem_eop.solvers.scales import balancing_scales

# The relative error of a transform forth and back, with a margin.
_ROUNDING: dict[Any, float] = {np.float32: 5e-7, np.float64: 0.0}
# Within this factor of 1, an array's entries neither overflow nor underflow in single precision.
_SINGLE_RANGE = 1e20
# Single precision is allowed up to this bound on its noise in μ.
_NOISE = 0.3
# The tolerance refers to the guess, which must not be this many times the solution.
_OVERSTATED, _PASSES = 10, 6

# The fields' units, the remainder if there is one, and how far a residual may understate an error.
type _Prepared = tuple[np.ndarray, Remainder | None, float]


class BoxSolver:
    """Serves systems that condense, with Dirichlet values on whole sides at most."""

    path = "box"

    @classmethod
    def offer(cls, space: Space, options: Options) -> Callable[[], "BoxSolver"] | str:
        """What builds this solver, or why it cannot serve."""
        if not set(space.blocks.roles) <= {PHI, *DEPENDENT}:
            return "it does not know all kinds of unknowns"
        if isinstance(grid := find_grid(space), str):
            return grid
        found = frames(space, grid, options)
        return found if isinstance(found, str) else partial(cls, space, options, found)

    def __init__(self, space: Space, options: Options, frames: list[Frame]) -> None:
        self._space, self._frames = space, frames
        self._means: list[MeanSystem] = []
        # For a left-hand side that is solved again, as for a constraint.
        self._known: WeakKeyDictionary[Operator, _Prepared] = WeakKeyDictionary()
        self.guessed_rows = [*space.unknowns.rows(PHI), *space.unknowns.rows(EQUILIBRIUM)]
        self.guessed_rows += space.unknowns.rows(MU) if space.problem.is_held else []
        # The operator comes preconditioned, so that its residual measures the error in y.
        defaults = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 300}
        defaults["ksp_gmres_restart"] = 60 if space.layout.total < _sizes.SAVING_MEMORY else 20
        size = space.fields * frames[0].basis.grid.slabs.size
        self._krylov = Krylov(space.layout.comm, size, 1, options, defaults)

    def __str__(self) -> str:
        return "box, which inverts the system with mean coefficients axis by axis"

    def tries(
        self, system: System, guess: np.ndarray, effort: Effort, coupled: Coupled | None
    ) -> Iterator[Solution]:
        """It has only one."""
        space = self._space
        if system.couplings not in self._known:
            self._known.clear()
            self._known[system.couplings] = self._prepared(system, is_alone=coupled is None)
        units, remainder, factor = self._known[system.couplings]
        if factor > contrast.MOST:
            yield Solution(None, 0, "the coefficients vary or couple too much for the box solver")
            return
        problem = _Preconditioned(system, self._frames, self._means, units, remainder)
        rtol = self._krylov.relative_tolerance(effort.rtol) / max(1.0, factor / contrast.HARMLESS)
        effort, (start, size) = effort._replace(rtol=rtol), problem.start(guess[space.blocks[PHI]])
        if coupled is None:
            yield self._alone(problem, start, size, effort)
            return

        def state(flat: np.ndarray, with_load: bool) -> np.ndarray:
            change = change_of(system, problem.fields(flat), with_load)
            return space.with_omega(change)[: len(space.moving)]

        scales = balancing_scales(system)
        iteration = Iteration(problem.misfit, state, problem.flat(start), size, scales)
        solution, w, pull = coupled.solve(system, iteration, guess, effort)
        if solution.unknowns is not None:
            found = problem.condensed.completed(problem.fields(solution.unknowns), pull=pull)
            solution = solution._replace(unknowns=space.joined(found, w))
        yield solution

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for krylov in (self._krylov, *(frame.corners for frame in self._frames)):
            if krylov:
                krylov.destroy()

    def _prepared(self, system: System, is_alone: bool) -> _Prepared:
        frames, means = self._frames, self._means
        is_local = is_alone and is_pointwise(system)
        if not (is_local and means and all(mean.serves(system) for mean in means)):
            means.clear()
            means += [MeanSystem(frame, system, k, is_local) for k, frame in enumerate(frames)]
        units = np.ones((1, 1))
        if len(frames) > 1:
            units = balancing_scales(system)[self._space.blocks[PHI]]
        remainder = Remainder(system, frames, means, units[:, 0]) if is_local else None
        if remainder and remainder.size < 0.5:
            return units, remainder, 1 / (1 - remainder.size)
        symbols, largest = [mean.largest for mean in means], frames[0].basis.largest
        return units, remainder, contrast.understatement(system, symbols, largest, units)

    def _alone(
        self, problem: "_Preconditioned", start: np.ndarray, size: float, effort: Effort
    ) -> Solution:
        """Corrects `start` with a cheap operator, and again while that may have left an error."""
        spent, norms = 0, self._space.layout.norms
        for count in range(_PASSES):
            misfit = problem.misfit_of(start, None, True, size, effort.rtol)
            operator: Action = problem.misfit
            is_cheap, error = bool(problem.remainder) and count < _PASSES // 2, 0.0
            # Only y acts on a remainder, so the other unknowns' own misfit is their correction.
            walls = problem.walls if is_cheap else problem.walls[:0]
            on_walls, misfit[walls] = misfit[walls], 0
            (expected,) = norms(misfit)
            if is_cheap:
                operator, error = problem.cheapest(expected, max(size, expected))
            feasible, reference = effort, size
            if error > effort.rtol:
                feasible, reference = effort._replace(rtol=error), size * effort.rtol / error
            correction, iterations, failure = self._krylov.solve(
                operator, misfit, feasible, reference
            )
            spent += iterations
            if correction is None:
                return Solution(None, spent, failure)
            length, allowed = norms(correction)[0], effort.rtol * max(size, expected)
            correction[walls] += on_walls
            start -= problem.fields(correction)
            again, found = problem.start(start) if 0 < size < 2 * length else (start, size)
            if size > _OVERSTATED * found and count + 1 < _PASSES:
                start, size = again, found
            elif error * max(length, expected) <= allowed:
                break
        del misfit, correction
        return Solution(problem.condensed.completed(start), spent)


def _force(space: Space, means: list[MeanSystem], change: np.ndarray) -> np.ndarray:
    pairs = zip(means, change[:, : space.layout.owned], strict=True)
    return space.layout.share(np.array([mean.force(row) for mean, row in pairs]))


class _Preconditioned:
    """The condensed system times the inverse of its mean, on flat slabs in balanced units."""

    def __init__(
        self,
        system: System,
        frames: list[Frame],
        means: list[MeanSystem],
        units: np.ndarray,
        remainder: Remainder | None,
    ) -> None:
        self._system, self._space, self._frames = system, system.space, frames
        self._slabs, self._means = frames[0].basis.grid.slabs, means
        wall_units = np.array([[mean.wall_unit] for mean in self._means])
        force = partial(_force, self._space, means)
        self.condensed = Condensed(system, wall_units, frames[0].basis.mass_inverse, force)
        self._units, self.remainder = units, remainder
        self.walls = np.concatenate([k * self._slabs.size + f.held for k, f in enumerate(frames)])

    def start(self, guess: np.ndarray) -> tuple[np.ndarray, float]:
        """The unknown for a guess of y, which it may overwrite, and the size of y. Masses fit."""
        system, space, layout = self._system, self._space, self._space.layout
        change, fixed = change_of(system, guess), system.boundary.phi.fixed
        start = (
            np.where(fixed, 0, guess)
            if system.boundary
            else np.require(guess, requirements=["C", "W"])
        )
        if face := system.boundary.face:
            start = face.along(start)
        squares = 0.0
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

    def cheapest(self, correction: float, size: float) -> tuple[Action, float]:
        """The remainder's operator for a correction to a y of this size, and its relative error."""
        assert self.remainder is not None
        dtype, defect = self._precision(correction, size), self._frames[0].basis.grid.defect
        error = defect + _ROUNDING[dtype] * (1 + self.remainder.size)
        return partial(self.remainder.action, dtype), error

    def misfit(self, flat: np.ndarray, pull: Pull = None, with_load: bool = False) -> np.ndarray:
        return self.misfit_of(self.fields(flat), pull, with_load)

    def _precision(self, correction: float, size: float) -> Any:
        """That for a correction to a y of this size.

        Rounding is rough, so μ and the dissipation see it magnified, by up to the largest symbol.
        """
        noise = _ROUNDING[np.float32] * max(mean.largest for mean in self._means) * correction
        is_worth_it = self._space.layout.total >= _sizes.SINGLE_PRECISION_BOX
        return np.float32 if is_worth_it and noise < _NOISE * size else np.float64

    @logged("EopBoxMisfit")
    def misfit_of(
        self, unknown: np.ndarray, pull: Pull, with_load: bool, size: float = 0.0, rtol: float = 0.0
    ) -> np.ndarray:
        """In single precision, if its rounding is far below the share `rtol` of y's `size`."""
        rows = self.condensed.misfit(unknown, with_load, pull)
        dtype: Any = np.float64
        if size and self.remainder and len(rows) == 1 and not self._system.boundary:
            (own,) = self._space.layout.norms(rows)
            if (
                1 / _SINGLE_RANGE
                < own
                < min(rtol * size / _ROUNDING[np.float32] / 10, _SINGLE_RANGE)
            ):
                dtype = self._precision(min(own, size), size)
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
