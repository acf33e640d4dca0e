"""A box's system in one unknown for each field and node. The others follow by mass solves."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_eop.discrete.space.blocks import DEPENDENT, MU, OMEGA, PHI, Role
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.system import Pull, System
from fem_eop.petsc.krylov import Action


class Condensed:
    """The unknown is y. But where φ alone has a value it is μ, in the field's entry of `units`.

    If the field `reacts`, it is there the wall's reaction in μ. Dirichlet values need a diagonal
    mass matrix.

    Across a face, y is known. There the unknown is about the y that the reaction prevents, beyond
    the face's own guess of it. So the mean system serves as it is.
    """

    def __init__(
        self, system: System, units: np.ndarray, mass_inverse: Action | None, force: Action
    ) -> None:
        """`mass_inverse` takes an owned dual to values, if the mass matrix is not diagonal.

        `force` gives the addition to μ that would undo a y, in the mean system.
        """
        self._system, self._space, self._units = system, system.space, units
        self._mass_inverse, self._load, blocks = mass_inverse, system.loads(), system.space.blocks
        self._by_role = {role: system.couplings.rows(blocks.rows(role)) for role in blocks.roles}
        self._force, face = force, system.boundary.face
        if face and face.reaction is not None:
            self._load[blocks[MU]] -= system.space.layout.spread(face.across(face.reaction))
        if boundary := system.boundary:
            phi, mu = boundary.phi.fixed, system.mu_fixed
            places = [
                np.divmod(np.flatnonzero(x), phi.shape[1] or 1) for x in (phi, phi & mu, mu & ~phi)
            ]
            # Where φ has a value, where both have, and where μ alone has, each with that of μ.
            self._walls = [
                (at, boundary.potential[at] - system.mean_potential[at[0], 0]) for at in places
            ]

    def completed(
        self, unknown: np.ndarray, with_load: bool = True, pull: Pull = None
    ) -> np.ndarray:
        """All unknowns."""
        system, space, blocks = self._system, self._space, self._space.blocks
        unknowns = np.empty((len(blocks), unknown.shape[1]))
        unknowns[blocks[PHI]] = change_of(system, unknown, with_load)
        load = self._load if with_load else None
        if pull is not None:
            load = system.placed(pull) + (self._load if with_load else 0)
        if face := system.boundary.face:
            load = np.zeros_like(self._load) if load is None else load.copy()
            load[blocks[MU]] += face.across(
                self._force(face.across(unknown))
            ) * space.layout.spread(space.mass_diagonal)
        for role in filter(blocks.fields, DEPENDENT):
            unknowns[blocks[role]] = space.layout.share(self._following(role, unknowns, load))
        if system.boundary.phi:
            mu, at = unknowns[blocks[MU]], self._walls[0][0]
            mu[at] = reacts(space)[at[0], 0] * mu[at] + self._units[at[0], 0] * unknown[at]
            at, values = self._walls[1]
            mu[at] = values * with_load
        return unknowns

    def misfit(self, unknown: np.ndarray, with_load: bool, pull: Pull = None) -> np.ndarray:
        """That in φ's equation at the owned dofs, once all other equations hold.

        Where μ alone has a value it is the misfit of μ, in `units`. Where both have, the two are 0.
        """
        blocks = self._space.blocks
        owned = self._space.layout.owned
        boundary = self._system.boundary
        unknowns = self.completed(unknown, with_load, pull)
        misfit = self._following(PHI, unknowns, self._load if with_load else None)
        np.subtract(unknowns[blocks[PHI], :owned], misfit, out=misfit)
        if boundary:
            (both, _), (at, values) = (_owned(*each, owned) for each in self._walls[1:])
            misfit[at] = (unknowns[blocks[MU]][at] - values * with_load) / self._units[at[0], 0]
            # A node without mobility has no equation for its μ, which the mean system leaves free.
            misfit[both] = unknown[both] * ~boundary.mu.fixed[both]
        return misfit

    def _following(self, role: Role, unknowns: np.ndarray, load: np.ndarray | None) -> np.ndarray:
        """The owned unknowns of one role, as their own equations give them."""
        space, rows = self._space, self._space.blocks[role]
        dual = np.zeros_like(self._load[rows]) if load is None else load[rows].copy()
        self._by_role[role].add_applied(unknowns, dual)
        if self._mass_inverse is None:
            return space.solve_mass_owned(dual, in_place=True)
        return np.array(list(map(self._mass_inverse, space.layout.gather(dual))))


def change_of(system: System, unknown: np.ndarray, with_load: bool = True) -> np.ndarray:
    """y of φ, from the unknown of `Condensed`."""
    boundary = system.boundary
    if face := boundary.face:
        unknown = face.onto(unknown) if with_load else face.along(unknown)
    if not boundary.phi:
        return unknown
    return np.where(boundary.phi.fixed, boundary.change * with_load, unknown)


def reacts(space: Space) -> np.ndarray:
    """For each field, in a column: whether holding it at a node acts beyond its neighbours."""
    pairs = enumerate(space.problem.conserved)
    return np.array([[is_conserved or (OMEGA, k) in space.blocks] for k, is_conserved in pairs])


def _owned(at: Any, values: np.ndarray, owned: int) -> tuple[Any, np.ndarray]:
    kept = at[1] < owned
    return (at[0][kept], at[1][kept]), values[kept]


def condense(block: Callable[[Role, Role], Any], product: Callable = operator.mul) -> Any:
    """What `Condensed` does to one wave, for a system whose blocks do `block` to it.

    `block` gives None for 0, and the identity for φ's own block if nothing else is in it.
    """
    known: dict[Role, Any] = {}

    def row(role: Role) -> Any:
        parts = [block(role, PHI)]
        for column, factor in known.items():
            if (entry := block(role, column)) is not None:
                parts.append(-product(entry, factor))
        present = [part for part in parts if part is not None]
        return sum(present[1:], present[0]) if present else None

    for role in DEPENDENT:
        if (factor := row(role)) is not None:
            known[role] = factor
    return row(PHI)
