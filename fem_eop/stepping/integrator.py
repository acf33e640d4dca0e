"""One step of the method: a linear solve (step 1), then a correction of q (step 2)."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from fem_eop._parallel import anywhere
from fem_eop.discrete.discretisation import Discretisation
from fem_eop.discrete.energy.auxiliaries import Linearisation
from fem_eop.discrete.energy.constraints import Multipliers
from fem_eop.discrete.energy.energy import Auxiliaries, Level
from fem_eop.discrete.space.blocks import EQUILIBRIUM
from fem_eop.discrete.space.functions import read
from fem_eop.discrete.system.balance import Balance
from fem_eop.discrete.system.equations import border_of, terms_of
from fem_eop.discrete.system.stage import Stage
from fem_eop.discrete.system.system import Boundary, System
from fem_eop.native.arrays import combined, weighted_sum
from fem_eop.solvers.choice import LinearSolver
from fem_eop.stepping import failures, holding
from fem_eop.stepping.attempt import Attempt, Solve
from fem_eop.stepping.corrections import Candidates, Correction
from fem_eop.stepping.inputs import Clock
from fem_eop.stepping.prediction import Trail, write_predicted
from fem_eop.stepping.schemes import LOWEST_ORDER, Scheme, auto
from fem_eop.stepping.state import State

_LOG = {name: PETSc.Log.Stage(f"fem_eop {name}") for name in ("assemble", "solve", "correct")}


@contextmanager
def _logged(name: str) -> Iterator[None]:
    """A stage of PETSc's `-log_view`. Overflows in it are found from its results."""
    with _LOG[name], np.errstate(all="ignore"):
        yield


@dataclass
class Integrator:
    """Takes states to later ones, and leaves the user's fields alone.

    Attributes:
        noise_share: The share of a step's noise that goes to each call of `advance`.
    """

    scheme: Scheme
    correction: Correction
    eta: float
    is_stabilised: bool
    discretisation: Discretisation
    clock: Clock
    solver: LinearSolver
    seed: int
    noise_share: float = 1.0

    def __post_init__(self) -> None:
        parts = self.discretisation
        self.space, self.energy, self.transport = parts.space, parts.energy, parts.transport
        self.constraints, self.admissible = parts.constraints, parts.admissible

    def advance(self, state: State, dt: float, end: float, rtol: float) -> Attempt:
        """A step of length `dt` to the time `end`. It may raise `Failure` or `Inadmissible`."""
        scheme = self.scheme
        before, stage, kick = self.prepare(state, dt, end)
        solve, u, linearisation = self.step_one(before, stage, dt, end, rtol)

        is_unforced = not solve.is_driven and state.levels[0].version == self.energy.version
        # The paper's bound would cancel work done, and for BDF2 misjudge a change of step.
        is_equal = bool(before.spans) and abs(dt / before.spans[0] - 1) < 1e-9
        is_regular = is_equal or len(state.levels) == 1 or not scheme.law.needs_equal_steps
        # Bringing a nonlinear constraint back to its value does work too.
        is_bounded = is_unforced and is_regular and self.constraints.are_linear
        is_bounded &= holding.does_no_work(self.discretisation, scheme)
        ceiling = state.modified_energy if is_bounded else None
        with _logged("correct"):
            if scheme.law.has_step_two:
                q_hat = linearisation.advance(stage.q_star, u - stage.u_star)
                level, factor, modified = self.step_two(solve, u, q_hat, ceiling)
            else:
                level = self._level(u, stage.latest.offsets)
                factor, modified = 1.0, level.energy

        after = before.followed_by(
            level,
            dt,
            scheme,
            kick,
            is_predicted=self.clock.has_callback,
            t=end,
            mu=solve.balance.mu,
            nodal_multipliers=holding.multipliers(self.admissible, solve),
            modified_energy=modified,
        )
        if scheme.theta < 1:
            after = self.revalued(after)
        if self.constraints:
            targets = state.multipliers.targets
            defects = self.constraints.values(u) - targets
            after = replace(after, multipliers=Multipliers(solve.multipliers, targets, defects))
        return Attempt((solve,), after, dt, factor, is_unforced, self.is_stabilised)

    def announce(self, state: State, ahead: float, t: float) -> None:
        """Have the user's data follow to the time `t`, for the fields so far `ahead` of `state`."""
        if self.clock.has_callback:
            write_predicted(self.space.problem, self._trail(state).ahead(ahead, self.scheme.order))
        self.clock.announce(t)

    def return_to(self, state: State) -> None:
        """Bring the user's data back to `state`, if a step that was not taken has moved them."""
        if self.clock.is_ahead_of(state.t):
            write_predicted(self.space.problem, self._trail(state).last(self.last_order(state)))
            self.clock.announce(state.t)
        self.clock.set(state.t)

    def last_order(self, state: State) -> int:
        """That of the step which led to `state`."""
        return state.order if self.scheme.is_auto else self.scheme.order

    def at_order(self, order: int, state: State, dt: float) -> "Integrator":
        """What takes a step of "auto" at this order, or at the highest that the history allows."""
        if not self.scheme.is_auto:
            return self
        order = max(min(order, len(state.spaced_for(dt).levels) - 1), LOWEST_ORDER)
        return replace(self, scheme=auto(order))

    def _trail(self, state: State) -> Trail:
        return Trail.of(state, [self.space.phi(level.u) for level in state.levels])

    def prepare(
        self, state: State, dt: float, end: float
    ) -> tuple[State, Stage, np.ndarray | None]:
        """Ask for the user's data, and weigh the levels.

        Gives the state with the levels that count, the stage, and what noise adds in the step.
        """
        theta = self.scheme.theta
        self.announce(state, theta * dt, end if theta == 1 else state.t + theta * dt)
        self.discretisation.read_coefficients(self.space.phi(state.levels[0].u))
        before = self._at_present_coefficients(state.spaced_for(dt))
        tau, start, ahead = self.scheme.weights(dt, before.spans)
        levels = before.levels[: len(start)]
        with _logged("assemble"):
            kick = noise = None
            if self.transport.noise:
                duration = self.noise_share * dt
                kick = self.transport.noise.increment(
                    levels[0].u, duration, self.seed, state.number
                )
                # φ* carries a share of the last step on, and with it of that step's noise.
                noise = (
                    kick + start[1] * before.kicks[0] if start[1:] and before.kicks else kick
                ) / tau
            u_star = combined([level.u for level in levels], start)
            u_bar = combined([level.u for level in before.levels], ahead)
            q_star, gradient_star = self.scheme.law.known(self.energy, levels, start, u_bar, u_star)
            stage = Stage(
                theta=theta,
                tau=tau,
                u_star=u_star,
                q_star=q_star,
                gradient_star=gradient_star,
                u_bar=u_bar,
                latest=levels[0],
                multipliers=state.multipliers,
                nodal_multipliers=state.nodal_multipliers,
                is_stabilised=self.is_stabilised,
                noise=noise,
            )
        return before, stage, kick

    def step_one(
        self, before: State, stage: Stage, dt: float, end: float, rtol: float
    ) -> tuple[Solve, np.ndarray, Linearisation]:
        """Solve the weak form, as `discrete/system/equations.py` has it. Gives also uⁿ⁺¹ and D."""
        space, bcs, mu_bcs = self.space, self.discretisation.bcs, self.discretisation.mu_bcs
        with _logged("assemble"):
            terms, linearisation, duals = terms_of(self.discretisation, stage)
            mu_values, solve_system = mu_bcs.values(), self.solver.for_step(stage)
        if stage.theta < 1:
            self.announce(before, dt, end)
        # A constraint holds at the step's end, and under CN its data may have moved on by then.
        has_moved = self.constraints.read_if_changed()
        rows = self.constraints.gradients(stage.u_bar, stage.latest.u) if has_moved else duals

        with _logged("solve"):
            phi_star, values = space.phi(stage.u_star), bcs.values()
            change = stage.theta * (values - phi_star) if bcs else values
            allowed = holding.allowed(self.discretisation, stage, values)
            room = allowed and allowed.seen_from(phi_star, stage.theta)
            system = System(space, terms, Boundary(bcs, mu_bcs, change, mu_values, room))
            border = border_of(self.discretisation, stage, duals, rows)
            if not (system.is_finite and np.isfinite(border.targets).all()):
                raise failures.system_not_finite()
            holding.check_room(system, phi_star)
            system, (unknowns, iterations, failure), shifts = solve_system(system, border, rtol)
            if unknowns is None:
                raise failures.solve_failed(failure, bool(self.solver.options.named))
            balance = Balance(system, unknowns)
            phi = weighted_sum([phi_star, balance.change], [1, 1 / stage.theta])
            # Step 2 solves for the unknowns in equilibrium again, from this guess.
            guess = stage.u_star[space.state[EQUILIBRIUM]] + balance.relaxation / stage.theta
            phi = np.where(bcs.fixed, values, phi) if bcs else phi
            if allowed:
                phi = holding.made_exact(self.discretisation, allowed, system, balance, phi, stage)
            u = space.with_omega(phi, guess)

            works = not bcs.are_met(values, space.phi(stage.latest.u), phi_star)
            works |= bool(mu_bcs) and anywhere(space.layout.comm, mu_values.any())
            works |= bool(self.admissible and not self.admissible.holds(space.phi(stage.latest.u)))
        is_driven = works or has_moved or self.transport.is_forcing or space.problem.has_frozen
        multipliers = stage.multipliers.values + shifts
        solve = Solve(
            before=before,
            dt=dt,
            theta=stage.theta,
            system=system,
            unknowns=unknowns,
            balance=balance,
            multipliers=multipliers,
            iterations=iterations,
            boundary_works=works,
            is_driven=is_driven,
            u_bar=stage.u_bar,
            u_star=stage.u_star,
        )
        return solve, u, linearisation

    def step_two(
        self, solve: Solve, u: np.ndarray, q_hat: Auxiliaries, ceiling: float | None
    ) -> tuple[Level, float, float]:
        """Correct q̂ towards Q(u). Gives the new level, the factor and the modified energy."""
        law, energy, old = self.scheme.law, self.energy, solve.before.levels[0]
        new = self._level(u, old.offsets, q_hat)
        old = energy.with_offsets(old, new.offsets)
        baseline = law.baseline(energy, new, old)
        corrected = self.correction.apply(
            Candidates(
                computed=new.q,
                exact=new.exact,
                anchor=law.anchor(old),
                products=energy.products,
                dissipation=solve.dt * solve.balance.dissipation / law.scale,
                bound=None if ceiling is None else (ceiling - baseline) / law.scale,
                rounding=min(old.rounding, new.rounding) / law.scale,
                eta=self.eta,
            )
        )
        level = replace(new, q=corrected.q, is_exact=corrected.is_exact)
        return level, corrected.factor, baseline + law.scale * corrected.norm

    def _level(
        self, u: np.ndarray, offsets: tuple[float, ...], q: Auxiliaries | None = None
    ) -> Level:
        level = self.energy.level(u, offsets, q)
        if not math.isfinite(level.energy):
            raise failures.field_outside_domain(self._ranges(self.space.phi(u)))
        return level

    def start(self, t: float, phi: np.ndarray) -> State:
        """The state without history, with q = Q(φ)."""
        if self.admissible:
            phi = self.admissible.start(phi)
        self.discretisation.read_coefficients(phi)
        coupling = self.energy.coupling
        level = self.energy.start(
            phi, None if coupling.is_linear else read(self.space)[coupling.rows]
        )
        with np.errstate(all="ignore"):
            mu = self.energy.potential(level)
        if not np.isfinite(self.space.layout.sum([level.energy, mu.sum()])).all():
            raise ValueError(
                f"The energy or its derivative is not finite for {self._ranges(phi)}: "
                f"it meets {failures.DOMAIN}. "
                "If you gave C0, it is too small: raise it, or leave it out. Otherwise, start "
                "strictly inside the energy's domain."
            )
        multipliers = Multipliers(*np.zeros((3, 0)))
        along, mu, at_nodes = holding.start(self.discretisation, phi, mu)
        if self.constraints:
            mobility, _ = self.transport.operators(level.u, level.u)
            multipliers, mu = self.constraints.start(level.u, mu, mobility, along)
        return State(t, (level,), (), mu, level.energy, multipliers, at_nodes)

    def revalued(self, state: State) -> State:
        """`state` with its energies at the user's present coefficients."""
        self.discretisation.read_coefficients(self.space.phi(state.levels[0].u))
        if state.levels[0].version == self.energy.version:
            return state
        state = self._at_present_coefficients(state)
        defects = self.constraints.values(state.levels[0].u) - state.multipliers.targets
        state = replace(state, multipliers=state.multipliers._replace(defects=defects))
        return replace(state, modified_energy=self.scheme.law.value(self.energy, state.levels))

    def _at_present_coefficients(self, state: State) -> State:
        count = self.scheme.depth
        has_changed = any(level.version != self.energy.version for level in state.levels[:2])
        if self.space.symbols.unknowns and has_changed:
            # The unknowns in equilibrium follow the data, also in the levels that give φ̄.
            count = max(count, self.scheme.order)
        levels = self.energy.comparable(state.levels[:count])
        if not all(math.isfinite(level.energy) for level in levels):
            raise failures.coefficients_outside_domain()
        return replace(state, levels=(*levels, *state.levels[count:]))

    def _ranges(self, phi: np.ndarray) -> str:
        extremes = [side.max(axis=1, initial=-np.inf) for side in (-phi, phi)]
        lows, highs = self.space.layout.max(np.array(extremes))
        ranges = zip(self.space.problem.components.names, -lows, highs, strict=True)
        return " and ".join(f"{name!r} from {low:.6g} to {high:.6g}" for name, low, high in ranges)


type Advance = Callable[[Integrator, State, float, float, float], Attempt]
