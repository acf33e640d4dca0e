"""The linear system of a step, with its Dirichlet conditions, in the shapes that solvers need."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem_eop.discrete import equations
from fem_eop.discrete.blocks import DEPENDENT, MU, PHI, Role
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
        zero = np.zeros(self.phi.fixed.shape)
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

    def matrix(self, scales: np.ndarray) -> sparse.csr_array:
        """This rank's part of the matrix of `apply`, with the unknowns of a dof side by side."""
        space, count = self.space, len(self.space.blocks)
        owned = np.arange(space.layout.size) < space.layout.owned
        fixed, source = self._constraints
        dofs = np.flatnonzero((fixed & owned).T.ravel())
        parts = [(np.ones(len(dofs)), dofs, dofs)]
        for row, column in sorted(self.operator.by_block):
            block = sparse.coo_array(self.operator.block(row, column))
            target = source[row, block.row]
            values = block.data * (scales[column] / scales[row]) / space.mass_diagonal[block.row]
            values[fixed[target, block.row]] = 0
            parts.append((values, block.row * count + target, block.col * count + column))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(fixed.size, fixed.size))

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

    def completed(
        self, change: np.ndarray, with_load: bool = True, pull: Pull = None
    ) -> np.ndarray:
        """All unknowns, from y of φ alone. For a system without Dirichlet conditions."""
        blocks = self.space.blocks
        unknowns = np.empty((len(blocks), change.shape[1]))
        unknowns[blocks[PHI]] = change
        load = self._load if with_load else None
        if pull is not None:
            load = self._placed(pull) + (self._load if with_load else 0)
        for role in filter(blocks.fields, DEPENDENT):
            unknowns[blocks[role]] = self._implied(role, unknowns, load)
        return unknowns

    def condensed(self, change: np.ndarray, with_load: bool, pull: Pull = None) -> np.ndarray:
        """The misfit of y in φ's equation, once all other equations hold."""
        unknowns = self.completed(change, with_load, pull)
        return change - self._implied(PHI, unknowns, self._load if with_load else None)

    def _placed(self, pull: np.ndarray) -> np.ndarray:
        result = np.zeros_like(self._load)
        result[self.space.blocks.partners_of(self.space.moving)] = pull
        return result

    def _implied(self, role: Role, unknowns: np.ndarray, load: np.ndarray | None) -> np.ndarray:
        """The unknowns of one role, as their own equations give them from the others."""
        rows = self.space.blocks[role]
        dual = self._by_role[role].apply(unknowns, rows.stop - rows.start)
        if load is not None:
            dual += load[rows]
        return self.space.solve_mass(dual)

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
        mu_fixed = boundary.mu.fixed | undetermined(self.space, self.terms.mobility, boundary.phi)
        fixed = blocks.stack({PHI: boundary.phi.fixed, MU: mu_fixed})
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


def undetermined(space: Space, mobility: Operator, held: Dirichlet) -> np.ndarray:
    """The held dofs without mobility. No equation is left for their μ, which so becomes 0."""
    diagonal = np.zeros(held.fixed.shape)
    for row, column, term, _ in mobility if held else ():
        if row == column and term.test == term.trial:
            diagonal[row] += term.main_diagonal()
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
