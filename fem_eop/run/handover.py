"""A state on a new mesh, with its history, its masses and the values of its constraints."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_eop._errors import Inadmissible
from fem_eop.discrete.energy.energy import Level
from fem_eop.discrete.repair import repaired, totals_of
from fem_eop.discrete.space.blocks import EQUILIBRIUM
from fem_eop.discrete.space.functions import write
from fem_eop.stepping.integrator import Integrator
from fem_eop.stepping.prediction import Trail, write_predicted
from fem_eop.stepping.state import State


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
    parts = [*(level.u for level in levels), state.nodal_multipliers, state.mu, *state.earlier_mu]
    parts = np.split(transfer(np.concatenate(parts)), np.cumsum(list(map(len, parts)))[:-1])
    states, (at_nodes, mu, *earlier) = parts[: len(levels)], parts[len(levels) :]
    state = replace(state, nodal_multipliers=at_nodes, mu=mu, earlier_mu=tuple(earlier))
    phis = [space.phi(u) for u in states]
    write(space, states[0], space.problem.varied)
    space.problem.components.write_potentials(space.problem.potentials, mu)
    write_predicted(space.problem, Trail.of(state, phis).last(new.last_order(state)))
    new.clock.announce(state.t)
    new.discretisation.read_coefficients(phis[0])

    bcs, moved, within = new.discretisation.bcs, list[Level](), None
    if new.admissible:
        new.admissible.read()
    # Finer cells see more of the boundary's values. In all levels alike, that is no motion.
    jump = np.where(bcs.fixed, bcs.values() - phis[0], 0) if fits else 0.0
    for level, u, phi in zip(levels, states, phis, strict=True):
        totals = totals_of(old.discretisation, old.space.phi(level.u))
        if new.admissible:
            within = new.admissible.polytope(phi).pinned(bcs.fixed, phi + jump)
        phi = repaired(new.discretisation, phi + jump, totals, within)
        u = space.with_omega(phi, u[space.state[EQUILIBRIUM]])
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
