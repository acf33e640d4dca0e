"""The linear system of a step, with its Dirichlet conditions, in the shapes that solvers need."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem_eop.discrete import equations
from fem_eop.discrete.blocks import DEPENDENT, MU, OMEGA, PHI, Role
from fem_eop.discrete.dirichlet import Dirichlet
from fem_eop.discrete.equations import Terms
from fem_eop.discrete.operators import Entry, Operator
from fem_eop.discrete.space import Space

# What the unknowns in equilibrium add to g, if there are any.
type Pull = np.ndarray | None


@dataclass(frozen=True)
class Boundary:
    """The Dirichlet conditions of a step, with the values of y and of μ."""

    phi: Dirichlet
    mu: Dirichlet
    change: np.ndarray
    potential: np.ndarray

    def __bool__(self) -> bool:
        return bool(self.phi or self.mu)

    def at_rest(self) -> "Boundary":
        """The same conditions with the value 0, as for a perturbation."""
        zero = np.broadcast_to(0.0, self.phi.fixed.shape)
        return Boundary(self.phi, self.mu, zero, zero)


class System:
    """Its unknowns have the rows of `space.blocks`.

    Attributes:
        mean_potential: For each conserved field, a constant that is left out of its μ. It drives
            no flux, but would cost digits.
    """

    def __init__(self, space: Space, terms: Terms, boundary: Boundary) -> None:
        self.space, self.terms, self.boundary, self.step = space, terms, boundary, terms.step
        self._load = equations.load(space, terms)
        data = [self._load, *((boundary.change, boundary.potential) if boundary else ())]
        mu_load = self._load[space.blocks[MU]]
        *totals, check = space.layout.sum([*mu_load.sum(axis=1), sum(map(np.sum, data))])
        self.is_finite = bool(np.isfinite(check))
        self.mean_potential = (np.array(totals) / space.volume * space.problem.conserved)[:, None]
        if self.mean_potential.any():
            mu_load -= self.mean_potential * space.volumes

    @cached_property
    def _load(self) -> np.ndarray:
        load = equations.load(self.space, self.terms)
        load[self.space.blocks[MU]] -= self.mean_potential * self.space.volumes
        return load

    @cached_property
    def operator(self) -> Operator:
        """The left-hand side, without boundary conditions."""
        rows = range(len(self.space.blocks))
        mass = Operator(Entry(row, row, self.space.mass) for row in rows)
        return mass + self._couplings.placed(rows, rows, -1)

    @cached_property
    def means(self) -> np.ndarray:
        """The mean coefficients of `operator`: see `Operator.integrals`."""
        local = self.operator.integrals(len(self.space.blocks), self.space.symbols.dimension)
        return self.space.layout.sum(local) / self.space.volume

    def drop_caches(self) -> None:
        """Free what can be computed again."""
        for name in ("_by_role", "_load"):
            vars(self).pop(name, None)
        for each in (self.terms.hessian, self.terms.stiffness):
            vars(each).pop("diagonals", None)
            for entry in each:
                vars(entry.term).pop("diagonal", None)

    def diagonal(self, row: int, column: int) -> np.ndarray | None:
        """The sum of the diagonal terms of K between two fields, if it has any."""
        return self._by_role[MU].diagonals.get((row, self.space.blocks.row(PHI, column)))

    def load(self, scales: np.ndarray) -> np.ndarray:
        """The owned right-hand side of `apply`."""
        boundary, values = self.boundary, np.zeros_like(self._load)
        if boundary:
            potential = boundary.potential - self.mean_potential
            values = self.space.blocks.stack({PHI: boundary.change, MU: potential})
        return self._equations(self._load, values / scales, scales)

    def apply(self, scaled: np.ndarray, scales: np.ndarray, pull: Pull = None) -> np.ndarray:
        """The left-hand side for the owned unknowns, in the units `scales`, one for each row.

        Each equation is divided by its unknown's unit and by the diagonal of the mass matrix.
        """
        unknowns = self.space.layout.share(np.multiply(scaled, scales, order="C"))
        duals = self.operator.apply(unknowns)
        if pull is not None:
            duals -= self._placed(pull)
        return self._equations(duals, scaled, scales)

    def parts(
        self, scales: np.ndarray, shares: np.ndarray
    ) -> Iterator[tuple[sparse.csr_array, np.ndarray, np.ndarray, int]]:
        """This rank's part of the matrix of `apply`, which has these `shares` of Dirichlet rows.

        Each is a matrix on the dofs, a factor and an equation for each row, and its unknown.
        """
        (fixed, source), dofs = self._constraints, np.arange(self.space.layout.size)
        for row in np.flatnonzero(fixed.any(axis=1)).tolist():
            yield (
                sparse.eye_array(len(dofs), format="csr"),
                fixed[row] * shares,
                np.full(len(dofs), row),
                row,
            )
        inverses = ~np.take_along_axis(fixed, source, axis=0) / self.space.mass_diagonal
        for row, column, term, factor in self.operator:
            size, matrix = term.matrix
            yield (
                matrix,
                factor * size * scales[column] / scales[row] * inverses[row],
                source[row],
                column,
            )

    def matrix(self, scales: np.ndarray) -> sparse.csr_array:
        """The sum of the `parts`, with the unknowns of a dof side by side."""
        layout, count, found = self.space.layout, len(self.space.blocks), []
        for matrix, factors, rows, column in self.parts(
            scales, np.arange(layout.size) < layout.owned
        ):
            own = sparse.coo_array(matrix)
            found.append(
                (
                    own.data * factors[own.row],
                    own.row * count + rows[own.row],
                    own.col * count + column,
                )
            )
        values, rows, columns = map(np.concatenate, zip(*found, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(count * layout.size,) * 2)

    @property
    def fixed(self) -> np.ndarray:
        """Which unknowns have a Dirichlet value."""
        return self._constraints[0]

    def duals(self, residual: np.ndarray) -> np.ndarray:
        """A residual of `apply` as owned duals, each equation in its own row and 0 if replaced."""
        owned = self.space.layout.owned
        if self.boundary:
            fixed, source = (array[:, :owned] for array in self._constraints)
            residual = np.take_along_axis(np.where(fixed, 0, residual), source, axis=0)
        return residual * self.space.mass_diagonal[:owned]

    def change(self, unknown: np.ndarray, with_load: bool = True) -> np.ndarray:
        """y of φ, from the unknown of `condensed`."""
        if not self.boundary.phi:
            return unknown
        return np.where(self.boundary.phi.fixed, self.boundary.change * with_load, unknown)

    def completed(
        self, unknown: np.ndarray, units: np.ndarray, with_load: bool = True, pull: Pull = None
    ) -> np.ndarray:
        """All unknowns, from that of `condensed`."""
        blocks = self.space.blocks
        unknowns = np.empty((len(blocks), unknown.shape[1]))
        unknowns[blocks[PHI]] = self.change(unknown, with_load)
        load = self._load if with_load else None
        if pull is not None:
            load = self._placed(pull) + (self._load if with_load else 0)
        for role in filter(blocks.fields, DEPENDENT):
            unknowns[blocks[role]] = self.space.solve_mass(
                self._dual(role, unknowns, load), in_place=True
            )
        if self.boundary.phi:
            mu, (at, values) = unknowns[blocks[MU]], self._walls[0]
            mu[at] = reacts(self.space)[at[0], 0] * mu[at] + units[at[0], 0] * unknown[at]
            at, values = self._walls[1]
            mu[at] = values * with_load
        return unknowns

    def condensed(
        self, unknown: np.ndarray, units: np.ndarray, with_load: bool, pull: Pull = None
    ) -> np.ndarray:
        """The misfit in φ's equation at the owned dofs, once all other equations hold.

        The unknown is y. But where φ alone has a value it is μ, or the wall's reaction in μ if
        the field `reacts`, in the field's entry of `units`. Where μ alone has one, the misfit is
        that of μ, in the same unit. Where both have one, the two are 0. Dirichlet values need a
        diagonal mass matrix.
        """
        blocks, owned = self.space.blocks, self.space.layout.owned
        unknowns = self.completed(unknown, units, with_load, pull)
        dual = self._dual(PHI, unknowns, self._load if with_load else None)
        misfit = self.space.solve_mass_owned(dual, in_place=True)
        np.subtract(unknowns[blocks[PHI], :owned], misfit, out=misfit)
        if self.boundary:
            (both, _), (at, values) = (_owned(*each, owned) for each in self._walls[1:])
            misfit[at] = (unknowns[blocks[MU]][at] - values * with_load) / units[at[0], 0]
            # A node without mobility has no equation for its μ, which the mean system leaves free.
            misfit[both] = unknown[both] * ~self.boundary.mu.fixed[both]
        return misfit

    @cached_property
    def _walls(self) -> list[tuple[Any, np.ndarray]]:
        """Where φ has a value, where both have, and where μ alone has, each with that of μ."""
        boundary = self.boundary
        phi, mu = boundary.phi.fixed, self._mu_fixed
        places = [
            np.divmod(np.flatnonzero(x), phi.shape[1] or 1) for x in (phi, phi & mu, mu & ~phi)
        ]
        return [(at, boundary.potential[at] - self.mean_potential[at[0], 0]) for at in places]

    def _placed(self, pull: np.ndarray) -> np.ndarray:
        result = np.zeros_like(self._load)
        result[self.space.blocks.partners_of(self.space.moving)] = pull
        return result

    def _dual(self, role: Role, unknowns: np.ndarray, load: np.ndarray | None) -> np.ndarray:
        """The unknowns of one role times the mass matrix, as their own equations give them."""
        rows = self.space.blocks[role]
        dual = np.zeros_like(self._load[rows]) if load is None else load[rows].copy()
        return self._by_role[role].add_applied(unknowns, dual)

    @cached_property
    def _mu_fixed(self) -> np.ndarray:
        return self.boundary.mu.fixed | undetermined(
            self.space, self.terms.mobility, self.boundary.phi
        )

    @cached_property
    def _couplings(self) -> Operator:
        return equations.couplings(self.space, self.terms)

    @cached_property
    def _by_role(self) -> dict[Role, Operator]:
        blocks = self.space.blocks
        return {role: self._couplings.rows(blocks.rows(role)) for role in blocks.roles}

    @cached_property
    def _constraints(self) -> tuple[np.ndarray, np.ndarray]:
        """Which unknowns have a Dirichlet value, and which equation stands in each row.

        A value for φ replaces the μ equation, or mass would leak, and a value for μ the φ
        equation. The other equation moves over, so that the values are on the diagonal.
        """
        blocks, boundary = self.space.blocks, self.boundary
        fixed = blocks.stack({PHI: boundary.phi.fixed, MU: self._mu_fixed})
        own = np.arange(len(blocks), dtype=np.int32)
        other = own.copy()
        other[blocks[PHI]], other[blocks[MU]] = own[blocks[MU]], own[blocks[PHI]]
        return fixed, np.where(fixed ^ fixed[other], other[:, None], own[:, None])

    def _equations(self, dual: np.ndarray, values: np.ndarray, scales: np.ndarray) -> np.ndarray:
        owned = self.space.layout.owned
        result = self.space.layout.gather(dual) / (scales * self.space.mass_diagonal[:owned])
        if not self.boundary:
            return result
        fixed, source = (array[:, :owned] for array in self._constraints)
        return np.where(fixed, values[:, :owned], np.take_along_axis(result, source, axis=0))


def reacts(space: Space) -> np.ndarray:
    """For each field, in a column: whether holding it at a node acts beyond its neighbours."""
    pairs = enumerate(space.problem.conserved)
    return np.array([[is_conserved or (OMEGA, k) in space.blocks] for k, is_conserved in pairs])


def _owned(at: Any, values: np.ndarray, owned: int) -> tuple[Any, np.ndarray]:
    kept = at[1] < owned
    return (at[0][kept], at[1][kept]), values[kept]


def undetermined(space: Space, mobility: Operator, held: Dirichlet) -> np.ndarray:
    """The held dofs without mobility. No equation is left for their μ, which so becomes 0."""
    if not held:
        return held.fixed
    diagonal = np.zeros(held.fixed.shape)
    for row, column, term, _ in mobility:
        if row == column and term.test == term.trial:
            diagonal[row] += term.reaches
    return held.fixed & (space.layout.assemble(diagonal) == 0)


def condense(block: Callable[[Role, Role], Any], product: Callable = operator.mul) -> Any:
    """What `System.condensed` does to one wave, for a system whose blocks do `block` to it.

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
