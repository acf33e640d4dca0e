"""Brings fields back to their masses, constraints and bounds, all at once."""

import numpy as np

from fem_eop._errors import Inadmissible
from fem_eop.discrete.discretisation import Discretisation
from fem_eop.discrete.nodal.polytope import Face, Polytope

_MOST_ROUNDS = 30
# As shares of a total's size: a misfit that is rounding, and one that is an error.
_ROUNDING, _LOST = 2e-15, 1e-10


def totals_of(given: Discretisation, phi: np.ndarray) -> np.ndarray:
    """The masses of the conserved fields, and then the values of the integral constraints."""
    space = given.space
    masses = np.compress(space.problem.conserved, space.layout.sum(phi @ space.volumes))
    if not given.constraints:
        return masses
    return np.append(masses, given.constraints.values(space.with_omega(phi)))


def repaired(
    given: Discretisation, phi: np.ndarray, totals: np.ndarray, within: Polytope | None
) -> np.ndarray:
    """The fields with these totals, by constants and the constraints' slopes. Bounds stay held."""
    space, constraints, admissible = given.space, given.constraints, given.admissible
    conserved = np.array(space.problem.conserved, bool)
    for _ in range(_MOST_ROUNDS):
        if admissible and within:
            phi = admissible.projected(phi, within)
        if not len(totals):
            return phi
        slopes = np.eye(space.fields)[conserved, :, None] * np.ones(phi.shape)
        duals = slopes * space.volumes
        if constraints:
            potentials = constraints.potentials(space.with_omega(phi))
            slopes = np.concatenate([slopes, potentials])
            duals = np.concatenate([duals, list(map(space.field_mass.apply, potentials))])
        missing = totals - totals_of(given, phi)
        sizes = space.layout.sum(np.tensordot(np.abs(duals), np.abs(phi), 2)) + np.abs(totals)
        if np.all(np.abs(missing) <= _ROUNDING * sizes):
            return phi
        ways = slopes * ~given.bcs.fixed
        if admissible and within:
            tangent = admissible.polytope(phi).pinned(within.touches(phi), phi)
            ways = np.array(list(map(Face.at(tangent, phi, given.bcs.fixed).along, ways)))
        matrix = space.layout.sum(np.tensordot(duals, ways, ((1, 2), (1, 2))))
        units = np.sqrt(np.abs(matrix.diagonal()).clip(1e-300))
        amounts = np.linalg.lstsq(matrix / np.outer(units, units), missing / units, 1e-12)[0]
        change = np.tensordot(amounts / units, ways, 1)
        if np.all(np.abs(matrix @ (amounts / units)) <= _ROUNDING * sizes):
            break
        phi = phi + change
    if admissible and within:
        phi = admissible.projected(phi, within)
        if np.any(np.abs(totals - totals_of(given, phi)) > _LOST * sizes):
            raise Inadmissible(
                "The bounds and the constraints at the nodes leave no room for the mass of a "
                "conserved field, or for the value of an integral constraint.",
                "Check what sources, fluxes and boundaries add to it, and where bounds have moved.",
            )
    return phi
