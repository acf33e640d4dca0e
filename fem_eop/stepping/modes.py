"""The fastest-growing small perturbation of a state, by Lanczos iteration on backward Euler steps.

A perturbation y = Gp grows at the Rayleigh quotient −(Ky, y)/(y, p). The greatest in a subspace is
never above the true rate, so a stable state is not taken for an unstable one.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fem_eop.discrete.balance import Balance
from fem_eop.discrete.blocks import PHI
from fem_eop.discrete.equations import Border, Terms
from fem_eop.discrete.operators import Operator
from fem_eop.discrete.system import Boundary, System
from fem_eop.mesh.noise import add_noise
from fem_eop.solvers.border import with_border
from fem_eop.solvers.krylov import Solution
from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.integrator import Integrator

_SOLVES, _RTOL = 6, 1e-3
# Directions below this share of the Gram matrix would magnify the solver's error.
_DEPENDENT = 1e-3
# The noise brings in modes that the motion hides. The motion picks among equally fast ones.
_NOISE = 0.3


class Mode(NamedTuple):
    """`shape` is y as a state, `potential` is p, and `weight` its dual, which gives amplitudes."""

    rate: float
    shape: np.ndarray
    potential: np.ndarray
    weight: np.ndarray


class ModeSearch:
    """Uses the integrator's solver, with the perturbation held at boundaries and by constraints."""

    def __init__(self, integrator: Integrator) -> None:
        self._space, self._solver = integrator.space, integrator.solver
        self._constraints = integrator.constraints
        self._insist = partial(self._solver.solve, from_guess=False)

    def fastest(
        self,
        attempt: Attempt,
        hessian: Operator,
        mobility: Operator,
        step: float,
        among: np.ndarray,
    ) -> Mode | None:
        """The mode, if one grows. It is found if its rate times `step` is from about 0.2 to 5.

        `among` tells which fields to perturb.
        """
        space, u = self._space, attempt.state.levels[0].u
        boundary = attempt.system.boundary.at_rest()
        duals = self._constraints.gradients(u, u)
        border = Border(duals, duals, np.zeros(len(duals)))
        shapes, potentials, fluxes = [], [], []
        basis: list[tuple[np.ndarray, np.ndarray]] = []
        load = self._balanced(self._noise * among[:, None], mobility)
        for index in range(_SOLVES):
            # A mode that outruns the step makes the system indefinite, and hard to solve. Only
            # after brief tries at shorter steps may the solver take its time, or hand the task on.
            for solve in (self._solver.probe, self._solver.probe, self._insist):
                given = (boundary, border, hessian, mobility, step, load)
                if solved := self._solve(partial(solve, rtol=_RTOL), *given):
                    break
                step /= 8
            unit = solved and self._normalised(solved[1], mobility)
            if not solved or not unit:
                break
            load, flux, size = unit
            shapes.append(solved[0] / (-step * size))
            potentials.append(load)
            fluxes.append(flux)
            if index == 0 and (motion := self._normalised(attempt.state.mu, mobility)):
                load = _NOISE * load + motion[0]
            for earlier, its_flux in basis:
                load = load - space.product(its_flux, load) * earlier
            unit = self._normalised(load, mobility)
            if not unit or unit[2] < _RTOL:
                break
            load = unit[0]
            basis.append(unit[:2])
        return self._best(hessian, shapes, potentials, fluxes) if shapes else None

    def _solve(
        self,
        solve: Callable[[System], Solution],
        boundary: Boundary,
        border: Border,
        hessian: Operator,
        mobility: Operator,
        step: float,
        load: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """y = −sGμ with μ = `load` + Ky."""
        space, zero = self._space, np.zeros_like(load)
        gradient = space.state.stack({PHI: space.field_mass.apply(load)})
        terms = Terms(step, hessian, gradient, mobility, advection=Operator(), supply=zero)
        system = System(space, terms, boundary)
        if not system.is_finite:
            return None
        system, (unknowns, *_), _ = with_border(system, solve(system), border, solve)
        if unknowns is None:
            return None
        balance = Balance(system, unknowns)
        return space.with_omega(balance.change, balance.relaxation), balance.mu

    def _normalised(
        self, potential: np.ndarray, mobility: Operator
    ) -> tuple[np.ndarray, np.ndarray, float] | None:
        """p and Gp with (Gp, p) = 1, and the size that p had."""
        space = self._space
        # A constant drives no flux in a conserved field, but its rounding would.
        means = space.layout.sum(potential @ space.volumes) / space.volume
        potential = potential - (means * space.problem.is_closed)[:, None]
        flux = mobility.apply(potential)
        size = np.sqrt(space.product(flux, potential))
        return (potential / size, flux / size, float(size)) if 0 < size < np.inf else None

    def _balanced(self, noise: np.ndarray, mobility: Operator) -> np.ndarray:
        """`noise` with the same dissipation in each field, whatever its units."""
        own = Operator(entry for entry in mobility if entry.row == entry.column)
        squares = self._space.layout.sum((own.apply(noise) * noise).sum(axis=1))
        return noise / np.sqrt(np.where(squares > 0, squares, np.inf))[:, None]

    def _best(
        self,
        hessian: Operator,
        shapes: list[np.ndarray],
        potentials: list[np.ndarray],
        fluxes: list[np.ndarray],
    ) -> Mode | None:
        """The Rayleigh-Ritz step."""
        curvature, gram = self._space.layout.sum(
            np.array(
                [
                    [[np.vdot(dual, y) for y in shapes] for dual in map(hessian.apply, shapes)],
                    [[np.vdot(flux, p) for p in potentials] for flux in fluxes],
                ]
            )
        )
        if not np.isfinite(curvature).all():
            return None
        sizes, directions = np.linalg.eigh(gram)
        frame = directions[:, sizes > _DEPENDENT] / np.sqrt(sizes[sizes > _DEPENDENT])
        rates, vectors = np.linalg.eigh(-frame.T @ curvature @ frame)
        if rates[-1] <= 0:
            return None
        shape, potential = (
            np.tensordot(frame @ vectors[:, -1], v, 1) for v in (shapes, potentials)
        )
        return Mode(float(rates[-1]), shape, potential, self._space.field_mass.apply(potential))

    @cached_property
    def _noise(self) -> np.ndarray:
        """The same on any number of ranks, and different in each field."""
        function = fem.Function(self._space.problem.space)
        add_noise(function, amplitude=np.pi, seed=0)
        # Not the user's own noise, which may have the same seed.
        return np.sin(np.outer(1000 + np.arange(self._space.fields), function.x.array))
