"""The linear system of a step, with its Dirichlet conditions, in the shapes that solvers need."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem_eop.discrete.nodal.polytope import Face, Polytope
from fem_eop.discrete.space.blocks import EQUILIBRIUM, MU, PHI
from fem_eop.discrete.space.dirichlet import Dirichlet
from fem_eop.discrete.space.operators import Entry, Operator, Values
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system import equations, reactions
from fem_eop.discrete.system.equations import Terms
from fem_eop.petsc.krylov import logged

# What the unknowns in equilibrium add to g, if there are any.
type Pull = np.ndarray | None
type _Part = tuple[sparse.csr_array, np.ndarray, np.ndarray, int]


@dataclass(frozen=True)
class Boundary:
    """The Dirichlet conditions of a step, with the values of y and of μ. It is true if it has any.

    Attributes:
        room: The y that bounds and constraints at the nodes allow, if the flow has any.
        face: The part of `room` on which y is sought.
    """

    phi: Dirichlet
    mu: Dirichlet
    change: np.ndarray
    potential: np.ndarray
    room: Polytope | None = None
    face: Face | None = None

    def __bool__(self) -> bool:
        return bool(self.phi or self.mu)

    def at_rest(self) -> "Boundary":
        """The same conditions with the value 0, as for a perturbation."""
        zero = np.broadcast_to(0.0, self.phi.fixed.shape)
        return replace(self, change=zero, potential=zero, face=self.face and self.face.at_rest())


class System:
    """Its unknowns have the rows of `space.blocks`.

    Attributes:
        operator: The left-hand side without boundary conditions: the masses less the `couplings`.
        means: Its mean coefficients: see `Operator.integrals`.
        mean_potential: For each conserved field, a constant that is left out of its μ. It drives
            no flux, but would cost digits.
    """

    def __init__(self, space: Space, terms: Terms, boundary: Boundary) -> None:
        self.space, self.boundary, self.step = space, boundary, terms.step
        self.couplings, rows = equations.couplings(space, terms), range(len(space.blocks))
        mass = Operator(Entry(row, row, space.mass) for row in rows)
        self.operator = mass + self.couplings.placed(rows, rows, -1)
        integrals = self.operator.integrals(len(rows), space.symbols.dimension)
        self.means = space.layout.sum(integrals) / space.volume
        if boundary.room:
            self.blend = reactions.blend(space, boundary.room)
            self.means = reactions.blended(space, self.means, self.blend)
            self.resistance, self.drag = reactions.resistances(
                space, self.means, terms.mobility.scaled(terms.step)
            )
        self._take(terms)

    def on(self, face: Face) -> "System":
        """The same system, for a y on this face of its room."""
        system = copy(self)
        system.boundary = replace(self.boundary, face=face)
        return system

    def reaction(self, y: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """The assembled dual g + Ky − Mμ, for this y with the other `unknowns`."""
        space, terms = self.space, self.terms
        state = space.with_omega(y, unknowns[space.unknowns[EQUILIBRIUM]])
        dual = space.by_fields(terms.stiffness.add_applied(state, terms.gradient.copy()))
        opposite = -unknowns[space.blocks[MU]] - self.mean_potential
        return space.layout.assemble(space.field_mass.add_applied(opposite, dual))

    def loaded(self, gradient: np.ndarray, is_alone: bool = False) -> "System":
        """The same left-hand side with another g. If that `is_alone`, all other data are 0."""
        system, terms = copy(self), replace(self.terms, gradient=gradient)
        if is_alone:
            system.boundary = self.boundary.at_rest()
            terms = replace(terms, supply=0 * terms.supply)
        system._take(terms)
        return system

    def _take(self, terms: Terms) -> None:
        self.terms, space, boundary = terms, self.space, self.boundary
        moving = space.state.rows_of(space.moving)
        data = [terms.supply, *(terms.gradient[row] for row in moving)]
        data += [boundary.change, boundary.potential] if boundary else []
        own = space.phi(terms.gradient).sum(axis=1)
        *totals, check = space.layout.sum([*own, sum(map(np.sum, data))])
        self.is_finite = bool(np.isfinite(check))
        self.mean_potential = (np.array(totals) / space.volume * space.problem.conserved)[:, None]

    def loads(self) -> np.ndarray:
        """The right-hand side as duals, without boundary conditions."""
        loads = equations.load(self.space, self.terms)
        if self.mean_potential.any():
            loads[self.space.blocks[MU]] -= self.mean_potential * self.space.volumes
        return loads

    def assembled(self) -> "System":
        """The same system, for a solver that applies it many times."""
        system = copy(self)
        system.operator = self.operator.assembled()
        return system

    def load(self, scales: np.ndarray) -> np.ndarray:
        """The owned right-hand side of `apply`."""
        boundary, loads = self.boundary, self.loads()
        values = np.zeros_like(loads)
        if boundary:
            potential = boundary.potential - self.mean_potential
            values = self.space.blocks.stack({PHI: boundary.change, MU: potential})
        return self._equations(
            loads, values / scales, scales, boundary.face and boundary.face.target
        )

    @logged("EopOperator")
    def apply(self, scaled: np.ndarray, scales: np.ndarray, pull: Pull = None) -> np.ndarray:
        """The left-hand side for the owned unknowns, in the units `scales`, one for each row.

        Each equation is divided by its unknown's unit and by the diagonal of the mass matrix.
        """
        unknowns = self.space.layout.share(np.multiply(scaled, scales, order="C"))
        duals = self.operator.apply(unknowns)
        if pull is not None:
            duals -= self.placed(pull)
        return self._equations(duals, scaled, scales, unknowns[self.space.blocks[PHI]])

    def parts(self, scales: np.ndarray, shares: np.ndarray) -> Iterator[_Part]:
        """This rank's part of the matrix of `apply`, which has these `shares` of Dirichlet rows.

        Each is a matrix on the dofs, a factor and an equation for each row, and its unknown.
        """
        (fixed, source), dofs = self._constraints, np.arange(self.space.layout.size)
        identity = sparse.eye_array(len(dofs), format="csr")
        for row in np.flatnonzero(fixed.any(axis=1)).tolist():
            yield identity, fixed[row] * shares, np.full(len(dofs), row), row
        inverses = ~np.take_along_axis(fixed, source, axis=0) / self.space.mass_diagonal
        face, (phi, mu) = self.boundary.face, map(self.space.blocks.rows, (PHI, MU))

        def part(matrix: sparse.csr_array, factors: Values, row: int, column: int) -> _Part:
            factors = factors * scales[column] / scales[row] * inverses[row]
            return matrix, factors, source[row], column

        for row, column, term, factor in self.operator:
            size, matrix = term.matrix
            if face and row in mu:
                for field, share in reactions.shares(face, mu.index(row)):
                    yield part(matrix, factor * size * share, mu[field], column)
            else:
                yield part(matrix, factor * size, row, column)
        for (a, b), across in face.matrix.items() if face else ():
            yield part(identity, -across * self.resistance[b] * shares, mu[a], phi[b])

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

    def placed(self, pull: np.ndarray) -> np.ndarray:
        """An addition to g, in the rows of the right-hand side."""
        result = np.zeros((len(self.space.blocks), self.space.layout.size))
        result[self.space.blocks.partners_of(self.space.moving)] = pull
        return result

    @cached_property
    def mu_fixed(self) -> np.ndarray:
        """Where μ has a value. It is 0 at held dofs without mobility, which have no equation."""
        held, given = self.boundary.phi, self.boundary.mu.fixed
        return given | (held.fixed & self.is_immobile) if held else given

    @cached_property
    def is_still(self) -> np.ndarray | None:
        """Where y is exactly 0 for want of mobility, or None if it is nowhere.

        A solver's error there would change the energy in first order, and pass for a growing mode.
        """
        terms, layout = self.terms, self.space.layout
        varying = [e.term for e in terms.mobility if e.row == e.column and not e.term.is_uniform]
        if not (varying and self.space.mass.is_diagonal) or terms.outflow:
            return None
        if not layout.max([any(term.least <= 0 for term in varying)])[0]:
            return None
        is_supplied = (layout.assemble(np.abs(terms.supply)) > 0) | self.boundary.mu.fixed
        return self.is_immobile & ~is_supplied

    @cached_property
    def is_immobile(self) -> np.ndarray:
        """Where μ cannot move a field."""
        diagonal = np.zeros(self.boundary.phi.fixed.shape)
        for row, column, term, _ in self.terms.mobility:
            if row == column and term.test == term.trial:
                diagonal[row] += term.reaches
        return self.space.layout.assemble(diagonal) == 0

    @cached_property
    def _constraints(self) -> tuple[np.ndarray, np.ndarray]:
        """Which unknowns have a Dirichlet value, and which equation stands in each row.

        A value for φ replaces the μ equation, or mass would leak, and a value for μ the φ
        equation. The other equation moves over, so that the values are on the diagonal.
        """
        blocks, boundary = self.space.blocks, self.boundary
        fixed = blocks.stack({PHI: boundary.phi.fixed, MU: self.mu_fixed})
        own = np.arange(len(blocks), dtype=np.int32)
        other = own.copy()
        other[blocks[PHI]], other[blocks[MU]] = own[blocks[MU]], own[blocks[PHI]]
        return fixed, np.where(fixed ^ fixed[other], other[:, None], own[:, None])

    def _equations(
        self, dual: np.ndarray, values: np.ndarray, scales: np.ndarray, y: Any
    ) -> np.ndarray:
        """Dirichlet rows take `values`, and the rows across a face take `y`."""
        owned, mu = self.space.layout.owned, self.space.blocks[MU]
        dual = self.space.layout.gather(dual)
        if face := self.boundary.face:
            dual[mu] = reactions.replaced(face, dual[mu], (self.resistance * y)[:, :owned])
        result = dual / (scales * self.space.mass_diagonal[:owned])
        if not self.boundary:
            return result
        fixed, source = (array[:, :owned] for array in self._constraints)
        return np.where(fixed, values[:, :owned], np.take_along_axis(result, source, axis=0))
