"""One step of the method: the linear solve (step 1), then the correction (step 2)."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fem_eop._parallel import anywhere
from fem_eop.discrete.auxiliaries import linearise
from fem_eop.discrete.dirichlet import Dirichlet
from fem_eop.discrete.energy import Auxiliaries, Energy, Level
from fem_eop.discrete.system import Boundary, System
from fem_eop.discrete.transport import Transport
from fem_eop.solvers.choice import LinearSolver
from fem_eop.solvers.guess import Guess
from fem_eop.stepping import failures
from fem_eop.stepping.corrections import Candidates, Corrected
from fem_eop.stepping.inputs import Inputs
from fem_eop.stepping.schemes import Scheme, Weights
from fem_eop.stepping.state import State

STAGES = {name: PETSc.Log.Stage(f"fem_eop {name}") for name in ("assemble", "solve", "correct")}


@contextmanager
def stage(name: str) -> Iterator[None]:
    """A stage of PETSc's `-log_view`. Overflows in it are found from its results."""
    with STAGES[name], np.errstate(all="ignore"):
        yield


@dataclass(frozen=True)
class Attempt:
    """A step that may yet be rejected.

    Attributes:
        before: The state that it started from, with the levels that it used.
        is_unforced: Whether nothing has done work on the fields.
        growth: See `System.growth`; 0 unless the step is stabilised.
        work: That of sources, velocities and Dirichlet values.
        friction: In a driven step, the dissipation that the same motion would have without help.
        solved: The system's unknowns and step, from which later solves guess.
        system: That of step 1.
    """

    before: State
    state: State
    dt: float
    dissipation: float
    factor: float
    iterations: int
    is_unforced: bool
    growth: float
    work: float
    friction: float
    solved: tuple[np.ndarray, float]
    system: System


class _Solved(NamedTuple):
    """What step 1 gives. `q` is q̂."""

    u: np.ndarray
    q: Auxiliaries
    mu: np.ndarray
    dissipation: float
    iterations: int
    growth: float
    work: float
    friction: float
    is_driven: bool
    raw: tuple[np.ndarray, float]
    system: System


@dataclass
class Integrator:
    """Takes states to later ones, and leaves the user's fields alone."""

    scheme: Scheme
    correction: Callable[[Candidates], Corrected]
    eta: float
    stabilise: bool
    energy: Energy
    transport: Transport
    inputs: Inputs
    solver: LinearSolver

    def __post_init__(self) -> None:
        self.space = space = self.energy.space
        self.guess = Guess(space)
        self._bcs = Dirichlet(space.layout, space.problem.bcs)
        self._mu_bcs = Dirichlet(space.layout, space.problem.mu_bcs)
        self.is_held = bool(self._bcs or self._mu_bcs)
        # CN does not damp a misfit in the condition that a value for μ puts on φ.
        self.can_ring = bool(self._mu_bcs) and self.scheme.theta < 1

    def start(self, t: float, phi: np.ndarray) -> State:
        """The state without history, with q = Q(φ)."""
        self.inputs.read_coefficients(phi)
        level = self.energy.start(phi)
        with np.errstate(all="ignore"):
            mu = self.energy.potential(level)
        if not np.isfinite(self.space.layout.sum([level.energy, mu.sum()])).all():
            raise ValueError(
                f"The energy or its derivative is not finite for {self._ranges(phi)}: "
                f"it meets {failures.DOMAIN}. "
                "If you gave C0, it is too small: raise it, or leave it out. Otherwise, start "
                "strictly inside the energy's domain."
            )
        return State(t, (level,), (), mu, level.energy)

    def restarted(self, state: State) -> State:
        """`state` without its history, and with q = Q(φ)."""
        level = replace(state.levels[0], q=state.levels[0].exact)
        return replace(state, levels=(level,), spans=(), modified_energy=level.energy)

    def may_jump(self, state: State) -> bool:
        """Whether the user's present Dirichlet values may not fit the fields."""
        return bool(self._mu_bcs) or not self._bcs.are_met(self._bcs.values(), state.levels[0].u)

    def advance(self, state: State, dt: float, end: float, rtol: float) -> Attempt:
        """A step of length `dt` to the time `end`. Raises `Failure` with the cause."""
        scheme, fields = self.scheme, self.space.fields
        self.inputs.announce(end if scheme.theta == 1 else state.t + scheme.theta * dt)
        self.inputs.read_coefficients(state.levels[0].u[:fields])
        before = self._at_present_coefficients(state.spaced_for(dt))
        ratio = dt / before.spans[0] if before.spans else 0.0
        solved = self._solve(before, dt, end, scheme.weights(ratio), rtol)

        is_unforced = not solved.is_driven and state.levels[0].version == self.energy.version
        # The paper's bound would cancel work done, and for BDF2 misjudge a change of step.
        is_regular = not scheme.memory or len(state.levels) == 1 or abs(ratio - 1) < 1e-9
        ceiling = state.modified_energy if is_unforced and is_regular else None
        with stage("correct"):
            level, factor, modified = self._correct(solved, before.levels[0], ceiling)
        after = before.followed_by(level, dt, end, solved.mu, modified, scheme.depth)
        if scheme.theta < 1:
            after = self.revalued(after)
        return Attempt(
            before=before,
            state=after,
            dt=dt,
            dissipation=solved.dissipation,
            factor=factor,
            iterations=solved.iterations,
            is_unforced=is_unforced,
            growth=solved.growth,
            work=solved.work,
            friction=solved.friction,
            solved=solved.raw,
            system=solved.system,
        )

    def revalued(self, state: State) -> State:
        """`state` with its energies at the user's present coefficients."""
        self.inputs.read_coefficients(state.levels[0].u[: self.space.fields])
        if state.levels[0].version == self.energy.version:
            return state
        state = self._at_present_coefficients(state)
        modified = self.scheme.modified_energy(self.energy, state.levels[0], state.levels[:2][-1])
        return replace(state, modified_energy=modified)

    def _at_present_coefficients(self, state: State) -> State:
        count = self.scheme.depth
        levels = self.energy.comparable(state.levels[:count])
        if not all(math.isfinite(level.energy) for level in levels):
            raise failures.coefficients_outside_domain()
        return replace(state, levels=(*levels, *state.levels[count:]))

    def _solve(self, state: State, dt: float, end: float, weights: Weights, rtol: float) -> _Solved:
        """Step 1."""
        theta, space, fields = self.scheme.theta, self.space, self.space.fields
        now, last = state.levels[0], state.levels[:2][-1]
        with stage("assemble"):
            u_star, q_star = _beyond(now.u, last.u, weights.start), now.q
            if weights.start:
                q_star = [_beyond(a, b, weights.start) for a, b in zip(now.q, last.q, strict=True)]
            ahead = _beyond(now.u, last.u, weights.reach)
            linear = linearise(self.energy.squares, now.offsets, ahead, now.u, self.stabilise)
            gradient = _beyond(now.gradient, last.gradient, weights.start).copy()
            linear.add_gradient(q_star, gradient)
            if linear.stabiliser:
                gradient += linear.stabiliser.apply(u_star - ahead)
            mobility, advection = self.transport.operators(ahead, now.u)
            supply = self.transport.supply(ahead)
            if advection:
                supply = supply - advection.apply(u_star[:fields])
            mu_values = self._mu_bcs.values()
        if theta < 1:
            self.inputs.announce(end)

        with stage("solve"):
            values = self._bcs.values()
            held = theta * (values - u_star[:fields]) if self._bcs else values
            system = System(
                space,
                theta * weights.step * dt,
                hessian=self.energy.operator + linear.hessian,
                gradient=gradient,
                mobility=mobility,
                advection=advection,
                supply=supply,
                boundary=Boundary(self._bcs, self._mu_bcs, held, mu_values),
            )
            unknowns, iterations = self._unknowns(system, rtol)
            change, mu, rate, power = system.finish(unknowns)
            phi = u_star[:fields] + change / theta
            u = space.unknowns(np.where(self._bcs.fixed, values, phi) if self._bcs else phi)
            is_held = self._bcs.are_met(values, now.u, u_star) and not (
                self._mu_bcs and anywhere(space.layout.comm, mu_values.any())
            )
            is_driven = self.transport.is_forcing or not is_held
            return _Solved(
                u=u,
                q=linear.advance(q_star, u - u_star),
                mu=mu,
                dissipation=dt * rate,
                iterations=iterations,
                growth=system.growth(unknowns, rate, is_driven) if self.stabilise else 0.0,
                work=dt * (power if is_held else rate + system.energy_rate(unknowns)),
                friction=dt * system.friction(change) if is_driven else 0.0,
                is_driven=is_driven,
                raw=(unknowns[: self.solver.current.guessed_rows], system.step),
                system=system,
            )

    def _unknowns(self, system: System, rtol: float) -> tuple[np.ndarray, int]:
        if not system.is_finite:
            raise failures.system_not_finite()
        solution = self.solver.solve(system, self.guess.predict(system.step), rtol)
        if solution.unknowns is None:
            raise failures.solve_failed(solution.failure, bool(self.solver.options.named))
        return solution.unknowns, solution.iterations

    def _correct(
        self, solved: _Solved, old: Level, ceiling: float | None
    ) -> tuple[Level, float, float]:
        """Step 2. Gives the new level, the factor and the modified energy."""
        scheme, energy = self.scheme, self.energy
        new = energy.level(solved.u, old.offsets, solved.q)
        if not math.isfinite(new.energy):
            raise failures.field_outside_domain(self._ranges(solved.u))
        old = energy.with_offsets(old, new.offsets)
        baseline = scheme.baseline(energy, new, old)
        corrected = self.correction(
            Candidates(
                computed=new.q,
                exact=new.exact,
                anchor=[scheme.memory * q for q in old.q] if scheme.memory else None,
                products=energy.products,
                dissipation=solved.dissipation / scheme.scale,
                bound=None if ceiling is None else (ceiling - baseline) / scheme.scale,
                rounding=min(old.rounding, new.rounding) / scheme.scale,
                eta=self.eta,
            )
        )
        modified = baseline + scheme.scale * corrected.norm
        return replace(new, q=corrected.q), corrected.factor, modified

    def _ranges(self, u: np.ndarray) -> str:
        fields = self.space.problem.fields
        extremes = [side.max(axis=1, initial=-np.inf) for side in (-u, u)]
        lows, highs = self.space.layout.max(np.array(extremes))
        ranges = zip(fields, -lows, highs, strict=False)
        return " and ".join(f"{f.name!r} from {low:.6g} to {high:.6g}" for f, low, high in ranges)


type Advance = Callable[[Integrator, State, float, float, float], Attempt]


def _beyond(now: np.ndarray, last: np.ndarray, weight: float) -> np.ndarray:
    if not weight:
        return now
    result = now - last
    result *= weight
    result += now
    return result
