"""How fast a wave could grow, judged from the local coefficients alone.

This costs no solve, but cannot tell an unstable region from an interface, or a box that is too
small for the wave. So it only says when and where to look for a growing mode.
"""

from typing import NamedTuple

import numpy as np

from fem_eop.discrete.space.blocks import EQUILIBRIUM, OMEGA
from fem_eop.discrete.space.operators import Operator, Term
from fem_eop.discrete.space.space import Space
from fem_eop.flow.derivative import GRADIENT, VALUE

# Wave numbers over the mesh's largest, close enough for a crystal's narrow band.
_WAVES = np.geomspace(1e-5, 2, 500)
_POWERS = 6


class Dispersion(NamedTuple):
    """Each has an entry for each field.

    Attributes:
        rates: The fastest growth, were the least stable coefficients found everywhere.
        concavities: The mean of the negative part of the well's curvature.
        means: Those of the coefficients of K and G, for each power of the wave number.
    """

    rates: np.ndarray
    concavities: np.ndarray
    means: np.ndarray


class DispersionRelation:
    """The rate −G(k)K(k) of a wave. Couplings between fields count as destabilising."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._waves = (np.sqrt(space.largest_eigenvalue) * _WAVES) ** np.arange(_POWERS)[:, None]

    def __call__(self, hessian: Operator, mobility: Operator) -> Dispersion:
        space, fields = self._space, self._space.fields
        # By power of the wave number: the greatest −K and G, and their integrals.
        drive, ease = np.zeros((_POWERS, fields, fields)), np.zeros((fields, _POWERS))
        integrals = np.zeros((fields, 2 * _POWERS + 1))
        wells: list[list[Term]] = [[] for _ in range(fields)]
        moving = space.state.rows_of(space.moving)
        for row, column, term, factor in hessian.part(moving, moving):
            power, share = self._symbol(term)
            if not share or not len(term.points.weights):
                continue
            (role, first), (other, second) = space.state.block(row), space.state.block(column)
            power += 2 * (role is OMEGA) + 2 * (other is OMEGA)
            drive[power, first, second] += (
                share * factor * (-term.least if first == second else _largest(term))
            )
            integrals[first, power] += share * factor * term.integral
            if power == 0 and row == column:
                wells[first].append(term)
        for row, _, term, factor in mobility:
            power, share = self._symbol(term)
            ease[row, power] += share * factor * _largest(term)
            integrals[row, _POWERS + power] += share * factor * term.integral
        integrals[:, -1] = [_concavity(terms) for terms in wells]
        means = space.layout.sum(integrals) / space.volume
        return self._reduced(drive, ease, means, self._relief(hessian))

    def _relief(self, hessian: Operator) -> np.ndarray | float:
        """For each field and wave: about the most by which the unknowns in equilibrium lower K."""
        space, own = self._space, self._space.state.rows(EQUILIBRIUM)
        if not own:
            return 0.0
        ties, stiffness = np.zeros((space.fields, len(own), _POWERS)), np.zeros((len(own), _POWERS))
        for row, column, term, factor in hessian:
            (role, field), (other, component) = space.state.block(row), space.state.block(column)
            power = (term.test != VALUE) + (term.trial != VALUE) + 2 * (role is OMEGA)
            if other is EQUILIBRIUM and role is not EQUILIBRIUM:
                ties[field, component, power] += abs(factor) * _largest(term)
            elif other is EQUILIBRIUM and row == column:
                stiffness[component, power] += self._symbol(term)[1] * factor * term.integral
        # No wave is longer than the domain.
        least = 1 / space.layout.max([np.abs(space.positions).max(initial=0)])[0]
        waves = np.maximum(self._waves, least ** np.arange(_POWERS)[:, None])
        ties = space.layout.max(ties) @ waves
        stiffness = space.layout.sum(stiffness) @ waves / space.volume
        return (ties**2 / np.where(stiffness > 0, stiffness, np.inf)).sum(axis=1)

    def _reduced(
        self, drive: np.ndarray, ease: np.ndarray, means: np.ndarray, relief: np.ndarray | float
    ) -> Dispersion:
        layout = self._space.layout
        if not len(self._space.bulk.weights):
            drive[:] = -np.inf
        drive, roots = layout.max(drive), np.sqrt(layout.max(ease) @ self._waves)
        rates = (drive @ roots * self._waves[:, None]).sum(axis=0) * roots + relief * roots**2
        return Dispersion(rates.max(axis=1, initial=0), means[:, -1], means[:, :-1])

    def _symbol(self, term: Term) -> tuple[int, float]:
        """The power of the wave number in a term, and its factor for a wave in any direction."""
        if term.test != term.trial:
            return 0, 0.0
        power = 0 if term.test == VALUE else 2
        if term.points.region.on_boundary:
            # A mode at a wall reaches about 1/2k into the bulk.
            return power + 1, 2.0
        return power, 1.0 if term.test in (VALUE, GRADIENT) else 1 / self._space.symbols.dimension


def _largest(term: Term) -> float:
    return float(np.abs(term.h).max(initial=0))


def _concavity(terms: list[Term]) -> float:
    """This rank's part of ∫ max(−F″, 0), with the varying terms taken one at a time."""
    uniform = sum(term.least for term in terms if term.is_uniform)
    return sum(
        float(term.points.weights @ np.maximum(-uniform - term.h, 0))
        for term in terms
        if not term.is_uniform
    )
