"""Newton's method with a line search, for an energy that is not quadratic in its unknowns."""

from collections.abc import Callable
from itertools import chain

import numpy as np

from fem_eop._errors import NoEquilibrium
from fem_eop._parallel import anywhere
from fem_eop.discrete.energy.coupling import Coupling
from fem_eop.discrete.energy.finite_strain import FiniteStrain
from fem_eop.discrete.space.space import Space
from fem_eop.solvers.equilibrium.tangent import Tangent

_MOST_STEPS = 150
# Each linear solve gains this factor.
_GAIN = 1e-3
# After a step below this share of the unknowns, the old stiffness serves the next.
_NEAR = 1e-4
# The shares of a step that are tried. The last are for a stiffness that all but vanishes.
_SHARES = tuple(chain(2.0 ** -np.arange(8), 16.0 ** -np.arange(2, 26)))
# After each part of the way to new Dirichlet values, the body gets so many steps to follow.
_PAUSE = 2
# Armijo's share of the fall that the slope promises, and the rounding of the energy.
_ENOUGH, _ROUNDING = 1e-4, 1e-13


class Newton:
    """Solves δE/δu = 0 from a first guess that may be far off."""

    def __init__(self, space: Space, coupling: Coupling, tangent: Tangent) -> None:
        self._space, self._coupling, self._tangent = space, coupling, tangent
        self._strain = FiniteStrain(space, coupling)
        self._last: np.ndarray | None = None

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """The state `u` with its unknowns in equilibrium. Their present values are the guess."""
        u, is_first = u.copy(), self._last is None
        rows = u[self._coupling.rows]
        with np.errstate(all="ignore"):
            if is_first:
                self._strain.find(u)
            for guess in (rows, self._last, 0.0):
                rows[:] = rows if guess is None else guess
                if np.isfinite(self._energy(u)[0]):
                    break
            else:
                # The caller tells from the energy that the fields have left its domain.
                rows[:] = np.nan
                return u
            first = rows.copy()
            try:
                self._iterate(u)
            except NoEquilibrium:
                # A stiffness that fails only on the way says nothing about the energy.
                if anywhere(self._space.layout.comm, np.any(rows != first)):
                    raise self._failure() from None
                raise
            if is_first:
                self._tangent.check_determined()
        self._last = rows.copy()
        return u

    def _iterate(self, u: np.ndarray) -> None:
        coupling, tangent, layout = self._coupling, self._tangent, self._space.layout
        rows, fixed = u[coupling.rows], coupling.bcs.fixed
        last, pause, is_near = 0.0, 0, False
        # Where the last whole step would have led.
        self._aim = u
        for _ in range(_MOST_STEPS):
            forces = coupling.forces(u)
            turning = self._strain.turning(u, forces)
            if not is_near:
                tangent.follow(coupling.stiffness(u), turning)
            if not turning:
                rows[:] = tangent.free.removed(rows)
            tangent.check_balance(u, forces)
            gap = np.where(fixed, coupling.values - rows, 0)
            has_gap = anywhere(layout.comm, gap.any())
            is_lifted = has_gap and not pause
            # The grips move together with the body's linear response, or they would tear it.
            shift = gap * is_lifted
            size = tangent.size(rows + shift) + tangent.size(coupling.nudge) / tangent.rtol
            load = forces + tangent.stiffness.apply(shift) if is_lifted else forces
            step = shift - tangent.solved(load, _GAIN, size * tangent.rtol / _GAIN)
            length = tangent.size(step)
            if (
                not has_gap
                and length * np.fmin(1, np.fmax(np.divide(length, last), _GAIN))
                <= tangent.rtol * size
            ):
                rows += step
                return
            if is_lifted or not has_gap:
                self._aim = u.copy()
                self._aim[coupling.rows] += step
            share = self._lifted(u, step) if is_lifted else self._share(u, step, forces)
            rows += share * step
            if is_lifted and share == 1:
                np.copyto(rows, coupling.values, where=fixed)
            pause = _PAUSE * (share < 1) if is_lifted else max(pause - 1, 0)
            is_near = share == 1 and length < min(_NEAR * size, last / 10) and not is_lifted
            last = length if share == 1 else 0.0
        raise self._failure()

    def _lifted(self, u: np.ndarray, step: np.ndarray) -> float:
        """The share of a step to new Dirichlet values that keeps clear of the domain's edge."""
        share = self._search(u, step, lambda moved, _: np.isfinite(self._energy(moved)[0]))
        return share if share == 1 else share / 2

    def _share(self, u: np.ndarray, step: np.ndarray, forces: np.ndarray) -> float:
        """One that brings a minimum or a maximum nearer, or at a saddle lessens the forces."""
        tangent, sense = self._tangent, self._tangent.sense
        if not sense:
            before = tangent.size(tangent.correction(forces))

            def is_better(moved: np.ndarray, _: float) -> bool:
                after = tangent.size(tangent.correction(self._coupling.forces(moved)))
                return after < before and bool(np.isfinite(self._energy(moved)[0]))

            return self._search(u, step, is_better)
        energy, size = self._energy(u)
        slope = sense * self._space.product(forces, step)
        # Where the energy is not convex, Newton's step may point uphill.
        way = -1.0 if slope > _ROUNDING * size else 1.0

        def is_lower(moved: np.ndarray, share: float) -> bool:
            fall = sense * (energy - self._energy(moved)[0])
            return bool(fall >= _ENOUGH * share * abs(slope) - _ROUNDING * size)

        return way * self._search(u, way * step, is_lower)

    def _search(
        self, u: np.ndarray, step: np.ndarray, passes: Callable[[np.ndarray, float], bool]
    ) -> float:
        for share in _SHARES:
            moved = u.copy()
            moved[self._coupling.rows] += share * step
            if passes(moved, share):
                return share
        raise self._failure()

    def _energy(self, u: np.ndarray) -> tuple[float, float]:
        """P, which is NaN if a cell is inverted, and the size of what cancels in it."""
        energy, size = self._coupling.integrals(u, {})
        return tuple(self._space.layout.sum([np.nan if self._strain.inverts(u) else energy, size]))

    def _failure(self) -> NoEquilibrium:
        names = self._tangent.names
        if anywhere(self._space.layout.comm, self._strain.inverts(self._aim)):
            return NoEquilibrium(
                f"No equilibrium was found for {names} in which no cell is inverted.",
                "Check the load and the Dirichlet values. The energy should grow without bound as "
                "det F goes to 0, as with a term in ln(det F).",
            )
        return NoEquilibrium(
            f"No equilibrium was found for {names}: Newton's method did not converge.",
            "The load may be more than the body can bear. If it is not, apply it gradually, and "
            "check that the energy has a continuous derivative.",
        )
