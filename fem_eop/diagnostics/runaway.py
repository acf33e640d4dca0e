"""Tells a field that grows without bound from one that is still on its way to a well."""

import math
from contextlib import suppress

import numpy as np

from fem_eop._errors import NoEquilibrium
from fem_eop.discrete.energy.energy import Level
from fem_eop.flow.derivative import VALUE
from fem_eop.flow.symbols import jet
from fem_eop.stepping.attempt import Attempt
from fem_eop.stepping.integrator import Integrator

# A field's distance from its wells must grow by this factor before it is suspect.
_SUSPECT_GROWTH = 1e3
_DOUBLINGS = (*range(1, 20), *range(20, 140, 10), 131, 132)


class RunawayCheck:
    """Looks along the way that the field is going, each time that it has doubled."""

    def __init__(self, integrator: Integrator) -> None:
        self._integrator, self.limit = integrator, 0.0
        space = integrator.space
        known = {
            x: at for split in space.problem.splits.values() for x, at in split.origins.items()
        }
        self._origins = np.array([[known.get(jet(k, VALUE), 0.0)] for k in range(space.fields)])

    def has_run_away(self, attempt: Attempt) -> bool:
        """Whether the field has grown hugely, and the energy falls ahead of it like one power."""
        space, level = self._integrator.space, attempt.state.levels[0]
        if space.problem.has_frozen:
            # Such an energy needs no lower bound.
            return False
        phi, origins = space.phi(level.u), self._origins[:, 0]
        reaches = (
            phi.max(axis=1, initial=-np.inf) - origins,
            origins - phi.min(axis=1, initial=np.inf),
        )
        size = space.layout.max([np.max(reaches, initial=0)])[0]
        self.limit = self.limit or _SUSPECT_GROWTH * size
        if size <= self.limit:
            return False
        with suppress(NoEquilibrium):
            if self._falls_for_ever(attempt, size):
                return True
        self.limit = 2 * size
        return False

    def _falls_for_ever(self, attempt: Attempt, size: float) -> bool:
        level, admissible = attempt.state.levels[0], self._integrator.admissible
        with np.errstate(all="ignore"):
            way, energies = size * self._direction(attempt), [level.energy]
            for power in _DOUBLINGS:
                u = level.u + (2.0**power - 1) * way
                if admissible and not admissible.holds(self._integrator.space.phi(u)):
                    return False
                ahead = self._integrator.energy.level(u, level.offsets)
                if not (ahead.energy < energies[-1] - ahead.rounding and self._is_falling(ahead)):
                    return False
                energies.append(ahead.energy)
        falls = np.diff(energies)
        return math.isclose(falls[1] / falls[0], falls[-1] / falls[-2], rel_tol=0.25)

    def _direction(self, attempt: Attempt) -> np.ndarray:
        """The step's change, of size 1, without the mass and boundary values that data have set."""
        space, boundary = self._integrator.space, attempt.system.boundary
        change = space.phi(attempt.state.levels[0].u - attempt.before.levels[0].u)
        size = space.layout.max([np.abs(change).max(initial=0)])[0]
        free = ~boundary.phi.fixed
        gained, room = space.layout.sum(np.array([change * free, free]) @ space.volumes)
        is_closed = space.problem.is_closed & (room > 0)
        change = (change - np.where(is_closed, gained / room, 0)[:, None]) * free
        return space.with_omega(change / size)

    def _is_falling(self, level: Level) -> bool:
        """Whether the flow would lower the energy there. A source or a mobility may stop it."""
        transport, mu = self._integrator.transport, self._integrator.energy.potential(level)
        mobility, _ = transport.operators(level.u, level.u)
        return (
            self._integrator.space.product(
                transport.supply(level.u, level.u) - mobility.apply(mu), mu
            )
            < 0
        )
