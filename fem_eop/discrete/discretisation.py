"""A flow on its mesh: all that a step needs but a state and a solver."""

import numpy as np

from fem_eop.discrete.energy.constraints import Constraints
from fem_eop.discrete.energy.energy import Energy
from fem_eop.discrete.nodal.admissible import Admissible
from fem_eop.discrete.space.dirichlet import Dirichlet
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.transport.transport import Transport


class Discretisation:
    """The space, the energy, the constraints, the evolution equation and the Dirichlet values."""

    def __init__(self, space: Space, energy: Energy, is_adaptive: bool) -> None:
        self.space, self.energy, problem = space, energy, space.problem
        self.constraints = Constraints(space)
        self.admissible = Admissible(space) if problem.is_held else None
        self.bcs = Dirichlet(space.layout, problem.bcs, problem.components.widths)
        self.mu_bcs = Dirichlet(
            space.layout, problem.mu_bcs, problem.components.widths, problem.components.counts
        )
        self.transport = Transport(space, self.bcs.fixed | self.mu_bcs.fixed, is_adaptive)

    @property
    def has_dirichlet_values(self) -> bool:
        return bool(self.bcs or self.mu_bcs)

    def read_coefficients(self, phi: np.ndarray) -> None:
        """Take over the user's coefficients that have changed, and check them at `phi`."""
        changes = [self.energy.watch.has_changed(), self.transport.watch.has_changed()]
        changes[0] |= self.energy.coupling.have_values_moved()
        in_energy, in_transport = self.space.layout.max(changes)
        # A constraint that moves does work on the fields, as a changed energy does.
        if self.constraints.read_if_changed() or in_energy:
            self.energy.read()
        if in_transport:
            self.transport.read(self.space.with_omega(phi))
