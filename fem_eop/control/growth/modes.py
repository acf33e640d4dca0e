"""The fastest-growing small perturbation of a state, by Lanczos iteration on backward Euler steps.

A perturbation y = Gp grows at the Rayleigh quotient −(Ky, y)/(y, p). The greatest in a subspace is
never above the true rate, so a stable state is not taken for an unstable one.
"""

from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from fem_eop import _sizes
from fem_eop.discrete.space.blocks import PHI
from fem_eop.discrete.space.operators import Operator
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.balance import Balance
from fem_eop.discrete.system.equations import Border, Terms
from fem_eop.discrete.system.system import System
from fem_eop.mesh.noise import add_noise
from fem_eop.petsc.krylov import Effort
from fem_eop.solvers.border import with_border
from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.integrator import Integrator

_SOLVES, _RTOL, _BRIEF = 6, 5e-3, 40
# From this rate times the step, a mode ends the search once its rate gains less than this share.
_FAST, _SETTLED = 0.25, 0.04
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
        self._phases: _Kept | None = None

    def fastest(
        self,
        attempt: Attempt,
        hessian: Operator,
        mobility: Operator,
        step: float,
        among: np.ndarray,
        enough: float,
    ) -> Mode | None:
        """The mode, if one grows. It is found if its rate times `step` is from about 0.2 to 5.

        `among` tells which fields to perturb. A rate of `enough` ends the search at once.
        """
        space, u = self._space, attempt.state.levels[0].u
        boundary = attempt.system.boundary.at_rest()
        if space.layout.total >= _sizes.SAVING_MEMORY:
            # The search needs the memory more than the next steps need a good guess.
            self._solver.forget()
        duals = self._constraints.gradients(u, u)
        border = Border(duals, duals, np.zeros(len(duals)))
        subspace, basis = _Subspace(space, hessian), list[_Kept]()
        load = self._balanced(self._noise() * among[:, None], mobility)
        zero = np.broadcast_to(0.0, load.shape)
        terms = Terms(step, hessian, np.broadcast_to(0.0, u.shape), mobility, Operator(), zero)
        system = System(space, terms, boundary)
        for index in range(_SOLVES):
            system, solved = self._solve(system, border, load)
            unit = solved and self._normalised(solved[1], mobility)
            if not solved or not unit:
                break
            load, flux, size = unit
            before = subspace.rate
            subspace.add(solved[0] / (-system.step * size), load, flux)
            # Beside a slower mode that has settled, one that this step is meant for may yet emerge.
            has_settled = _FAST / system.step < subspace.rate < (1 + _SETTLED) * before
            if has_settled or subspace.rate > enough:
                break
            if index == 0 and (motion := self._normalised(attempt.state.mu, mobility)):
                load = _NOISE * load + motion[0]
            for earlier in basis:
                load = load - earlier.times(space.layout.sum([earlier.dot(flux)])[0])
            unit = self._normalised(load, mobility)
            if not unit or unit[2] < _RTOL:
                break
            basis.append(_Kept.of(space, load := unit[0]))
            # On a large mesh, the next solve needs their memory.
            solved = unit = motion = None
            del flux
        return subspace.best()

    def _solve(
        self, system: System, border: Border, load: np.ndarray
    ) -> tuple[System, tuple[np.ndarray, np.ndarray] | None]:
        """y = −sGμ with μ = `load` + Ky, and the system with the step s that has served.

        A mode that outruns the step makes the system indefinite, and hard to solve. Only after
        brief tries at shorter steps may the solver take its time, or hand the task on.
        """
        space = self._space
        system = system.loaded(space.state.stack({PHI: space.field_mass.apply(load)}))
        for most in (_BRIEF, _BRIEF, None) * system.is_finite:
            solve = partial(self._solver.solve, effort=Effort(_RTOL, most))
            whole, (unknowns, *_), _ = with_border(system, solve(system), border, solve)
            if unknowns is not None:
                balance = Balance(whole, unknowns)
                return system, (space.with_omega(balance.change, balance.relaxation), balance.mu)
            system = System(space, replace(system.terms, step=system.step / 8), system.boundary)
        return system, None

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

    def _noise(self) -> np.ndarray:
        """The same on any number of ranks, and different in each field."""
        if self._phases is None:
            function = fem.Function(self._space.problem.space)
            add_noise(function, amplitude=np.pi, seed=0)
            self._phases = _Kept.of(self._space, function.x.array.copy())
        # Not the user's own noise, which may have the same seed.
        return np.sin(np.outer(1000 + np.arange(self._space.fields), self._phases.times(1)))


class _Kept(NamedTuple):
    """An array over `unit`. On a large mesh it is in single precision, which is enough."""

    values: np.ndarray
    unit: np.ndarray

    @staticmethod
    def of(space: Space, values: np.ndarray) -> "_Kept":
        if space.layout.total < _sizes.SAVING_MEMORY:
            return _Kept(values, np.ones(1))
        unit = space.layout.max(np.abs(values).max(axis=-1, keepdims=True, initial=1e-300))
        return _Kept((values / unit).astype(np.float32), unit)

    def times(self, factor: float) -> np.ndarray:
        return self.values * (factor * self.unit)

    def dot(self, dual: np.ndarray) -> float:
        return float(np.vdot(dual, self.values if self.values.dtype == float else self.times(1)))


class _Subspace:
    """Perturbations y = Gp, with their products (Ky, y) and (Gp, p).

    Attributes:
        rate: The greatest of any mixture of them, or 0.
    """

    def __init__(self, space: Space, hessian: Operator) -> None:
        self._space, self._hessian = space, hessian
        self._kept: tuple[list[_Kept], list[_Kept]] = [], []
        self._products = np.zeros((2, _SOLVES, _SOLVES))
        self.rate, self._shares = 0.0, np.zeros(0)

    def add(self, shape: np.ndarray, potential: np.ndarray, flux: np.ndarray) -> None:
        pairs = (self._hessian.apply(shape), shape), (flux, potential)
        for (dual, own), kept, products in zip(pairs, self._kept, self._products, strict=True):
            row = self._space.layout.sum([*(x.dot(dual) for x in kept), np.vdot(dual, own)])
            products[len(kept), : len(row)] = products[: len(row), len(kept)] = row
            kept.append(_Kept.of(self._space, own))
        # The Rayleigh-Ritz step.
        curvature, gram = self._products[:, : len(kept), : len(kept)]
        if np.isfinite(curvature).all():
            sizes, directions = np.linalg.eigh(gram)
            frame = directions[:, sizes > _DEPENDENT] / np.sqrt(sizes[sizes > _DEPENDENT])
            rates, vectors = np.linalg.eigh(-frame.T @ curvature @ frame)
            self.rate, self._shares = max(float(rates[-1]), 0.0), frame @ vectors[:, -1]

    def best(self) -> Mode | None:
        if not self.rate:
            return None
        shape, potential = (reduce(np.add, map(_Kept.times, x, self._shares)) for x in self._kept)
        return Mode(self.rate, shape, potential, self._space.field_mass.apply(potential))
