"""A state on a new mesh, with its history, its masses and the values of its constraints."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_eop._errors import Inadmissible
from fem_eop.discrete.energy.energy import Level
from fem_eop.discrete.space.blocks import EQUILIBRIUM
from fem_eop.discrete.space.functions import write
from fem_eop.stepping.integrator import Integrator
from fem_eop.stepping.prediction import Trail, write_predicted
from fem_eop.stepping.state import State

_NEWTON_STEPS = 3


def carried(
    state: State,
    old: Integrator,
    new: Integrator,
    transfer: Callable[[np.ndarray], np.ndarray],
) -> State:
    """`state` for the integrator `new`, with q = Q(φ). It asks for the user's data."""
    space, levels = new.space, state.levels
    held = old.discretisation.bcs
    fits = held.are_met(held.values(), old.space.phi(levels[0].u))
    parts = [*(level.u for level in levels), state.mu, *state.earlier_mu]
    parts = np.split(transfer(np.concatenate(parts)), np.cumsum(list(map(len, parts)))[:-1])
    states, (mu, *earlier) = parts[: len(levels)], parts[len(levels) :]
    state = replace(state, mu=mu, earlier_mu=tuple(earlier))
    phis = [space.phi(u) for u in states]
    write(space, states[0], space.problem.varied)
    space.problem.components.write_potentials(space.problem.potentials, mu)
    write_predicted(space.problem, Trail.of(state, phis).last(new.last_order(state)))
    new.clock.announce(state.t)
    new.discretisation.read_coefficients(phis[0])

    bcs, moved = new.discretisation.bcs, list[Level]()
    # Finer cells see more of the boundary's values. In all levels alike, that is no motion.
    jump = np.where(bcs.fixed, bcs.values() - phis[0], 0) if fits else 0.0
    for level, u, phi in zip(levels, states, phis, strict=True):
        masses = np.compress(space.problem.conserved, level.mass)
        targets = np.append(masses, old.constraints.values(level.u))
        u = space.with_omega(_repaired(new, phi + jump, targets), u[space.state[EQUILIBRIUM]])
        fresh = new.energy.level(u, level.offsets)
        if not np.isfinite(fresh.energy):
            raise Inadmissible(
                "The energy is not finite for the fields on the new mesh.",
                "If they are near the end of its domain, lower min_size and accuracy.",
            )
        moved.append(fresh if len(moved) < new.scheme.depth else fresh.thinned())
    moved[: new.scheme.depth] = new.energy.comparable(moved[: new.scheme.depth])
    return replace(
        state, levels=tuple(moved), modified_energy=new.scheme.law.value(new.energy, moved)
    )


def _repaired(new: Integrator, phi: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The fields with these masses and constraints, by constants and the constraints' slopes."""
    if not len(targets):
        return phi
    space, constraints, free = new.space, new.constraints, ~new.discretisation.bcs.fixed
    conserved = np.array(space.problem.conserved, bool)
    uniform = np.eye(space.fields)[conserved, :, None] * np.ones(phi.shape)
    for _ in range(1 if constraints.are_linear else _NEWTON_STEPS):
        u = space.with_omega(phi)
        slopes = np.concatenate([uniform, constraints.potentials(u)]) if constraints else uniform
        duals, ways = np.array([space.field_mass.apply(x) for x in slopes]), slopes * free
        matrix = space.layout.sum(np.tensordot(duals, ways, ((1, 2), (1, 2))))
        masses = space.layout.sum(phi @ space.volumes)[conserved]
        sizes = np.sqrt(np.abs(matrix.diagonal()).clip(1e-300))
        missing = (targets - np.append(masses, constraints.values(u))) / sizes
        amounts = np.linalg.lstsq(matrix / np.outer(sizes, sizes), missing)[0] / sizes
        phi = phi + np.tensordot(amounts, ways, 1)
    return phi
