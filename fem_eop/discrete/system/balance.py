"""What the solution of a step's system says about mass and energy."""

from functools import cached_property

import numpy as np

from fem_eop.discrete.space.blocks import EQUILIBRIUM, MU, PHI
from fem_eop.discrete.system.system import System


class Balance:
    """The solution, with its mass and boundary values made exact. All rates are per unit time.

    Properties are computed when first read, which all ranks must do together.

    Attributes:
        change: y of φ, and `relaxation` that of the unknowns in equilibrium.
        mu: μ.
        mass_repair: For each field, the constant that was added to y to conserve its mass. It is
            of the size of the solver's error.
        missing_mass: What y lacked before that. On a face, it still does.
        dissipation: (Gμ, μ).
        power: (f − Aφ, μ), the work of sources, fluxes, velocities and noise.
    """

    def __init__(self, system: System, unknowns: np.ndarray) -> None:
        self._system, self._space = system, system.space
        space, boundary, terms = system.space, system.boundary, system.terms
        self._unknowns = unknowns
        self.relaxation = unknowns[space.unknowns[EQUILIBRIUM]]
        change, mu = unknowns[space.blocks[PHI]], unknowns[space.blocks[MU]]
        free = ~boundary.phi.fixed if boundary else np.True_
        if boundary:
            change = np.where(free, change, boundary.change)
            mu = np.where(boundary.mu.fixed, boundary.potential - system.mean_potential, mu)
        if (is_still := system.is_still) is not None:
            change, free = np.where(is_still & free, 0, change), free & ~is_still
        if face := boundary.face:
            change = face.onto(change)
        self.mu = mu + system.mean_potential if system.mean_potential.any() else mu
        self._inflow = terms.supply
        if terms.outflow:
            self._inflow = terms.supply - terms.outflow.apply(change)
        *totals, dissipation, power = space.layout.sum(
            [
                *(system.step * self._inflow.sum(axis=1) - change @ space.volumes),
                *(free @ space.volumes if free.ndim else space.volumes.sum() * np.ones(len(mu))),
                np.vdot(terms.mobility.apply(mu), mu),
                np.vdot(self._inflow, self.mu),
            ]
        )
        missing, room = np.reshape(totals, (2, -1))
        is_closed = space.problem.is_closed & (room > 0)
        self.mass_repair = np.divide(missing, room, where=is_closed, out=0 * room)
        self.change, self.missing_mass = change, missing * is_closed
        # On a face, masses are repaired with the bounds, once the step is done.
        if is_closed.any() and not face:
            self.change = change + self.mass_repair[:, None] * free
        self.dissipation, self.power = max(float(dissipation), 0.0), float(power)

    @property
    def _y(self) -> np.ndarray:
        space = self._space
        return self._unknowns[space.unknowns.rows_of(space.state)]

    @cached_property
    def unaided_dissipation(self) -> float:
        """A lower bound on the (Gμ, μ) that it would take to move the fields so, undriven."""
        space, change = self._space, self.change
        operators = (space.field_mass, self._system.terms.mobility)
        size, flux = space.layout.sum([np.vdot(each.apply(change), change) for each in operators])
        return float((size / self._system.step) ** 2 / flux) if flux > 0 else np.inf

    @cached_property
    def energy_rate(self) -> float:
        """(Ky + g, y)/s: how fast the energy changes in the scheme's view, whatever drives it."""
        terms, y = self._system.terms, self._y
        return self._space.product(terms.stiffness.apply(y) + terms.gradient, y) / terms.step
