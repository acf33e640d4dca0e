"""The finite element space of a flow: its points, its mass matrix and ω = −Δφ."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_eop.algebra.graph import Node
from fem_eop.discrete.forms import Compiler
from fem_eop.discrete.layout import Layout
from fem_eop.discrete.operators import Entry, Operator, Term
from fem_eop.discrete.points import Nodes, Points
from fem_eop.discrete.survey import Survey
from fem_eop.flow.mobility import GRADIENT
from fem_eop.flow.problem import Problem
from fem_eop.flow.quadrature import INTERPOLATE, determines, fitted, unreadable
from fem_eop.flow.regions import Region
from fem_eop.flow.symbols import OMEGA, VALUE, jets
from fem_eop.mesh.inspection import inspect_mesh


class Space:
    """The unknowns u of a flow have one row for each field φ, then one for each ω.

    Attributes:
        bulk: The points of the mass matrix, and as a rule of the mobility and the velocity.
        survey: The same points, at which any data can be read roughly.
        omega_rows: The row of ω, for each field that has one.
        volumes: The dual ∫ v.
    """

    def __init__(self, problem: Problem, compiler: Compiler) -> None:
        # Here and not with the flow's checks, as the mesh may have moved since.
        inspect_mesh(problem.space.mesh)
        self.problem, self.compiler, self.symbols = problem, compiler, problem.symbols
        self.layout = Layout(problem.space)
        self.fields = len(problem.fields)
        self.rows = self.fields + len(problem.curved)
        self.omega_rows = {field: row for row, field in enumerate(problem.curved, self.fields)}
        self._points: dict[Region, Points] = {}
        self._nodes: dict[Region, Nodes] = {}
        self._mass_solver: PETSc.KSP | None = None

        everywhere = [r for r in problem.splits if not r.on_boundary and r.tag is None]
        self.bulk = self.points(everywhere[0] if everywhere else Region(degree=problem.degree))
        if not determines(self.bulk.rule, problem.space, 0):
            # The mass matrix would be singular.
            self.bulk = self.points(Region())
        self.survey = Survey(self.bulk, compiler)
        self.mass = Term(self.bulk, VALUE, VALUE, 1.0)
        self.stiffness = Term(self.bulk, GRADIENT, GRADIENT, 1.0)
        self.volumes = self.bulk.test(VALUE, self.bulk.weights)
        self.volume = float(self.layout.sum([self.volumes.sum()])[0])
        mass = self.mass.main_diagonal()
        self.mass_diagonal = self.layout.share(self.layout.gather(mass[None]))[0]
        # S φ, in the rows of ω.
        pairs = list(enumerate(problem.curved))
        self.laplacian = Operator(Entry(j, field, self.stiffness) for j, field in pairs)
        self.laplacian_transposed = Operator(Entry(field, j, self.stiffness) for j, field in pairs)

    def points(self, region: Region) -> Points:
        """The quadrature points of a region."""
        if region not in self._points:
            self._points[region] = Points(self.problem.space, region, self.compiler)
        return self._points[region]

    def region_for(self, name: str, derivatives: int, *data: Any) -> Region:
        """Where a mobility or a velocity made of the UFL `data` can be read.

        It acts on values if `derivatives` is 0, and on gradients if it is 1.
        """
        strangers, space = unreadable(self.bulk.rule, *data), self.problem.space
        if not strangers:
            return self.bulk.region
        region = fitted(name, Region(degree=self.problem.degree), space, *data)
        if not determines(self.points(region).rule, space, derivatives):
            raise ValueError(
                f"{name} has the coefficient {strangers[0]!r} on a quadrature element with so few "
                f"points that some ripples of the field would never move. Raise its degree to "
                f"{2 * space.ufl_element().degree}, or {INTERPOLATE}."
            )
        return region

    def points_for(self, region: Region, formulas: Sequence[Node]) -> Points | Nodes:
        """The fewest points on which `formulas` can be integrated over `region`."""
        points = self.points(region)
        is_nodal = (
            points.nodes is not None
            and not (region.on_boundary or region.tag is not None)
            and not any(formula.varies for formula in formulas)
            and all(self.slot(jet)[1] == VALUE for jet in jets(formulas))
        )
        if is_nodal and region not in self._nodes:
            self._nodes[region] = Nodes(points)
        return self._nodes[region] if is_nodal else points

    def slot(self, jet: Node) -> tuple[int, int]:
        """The row of u and the derivative of it that a jet stands for."""
        field, _, kind = jet.value
        return (self.omega_rows[field], VALUE) if kind == OMEGA else (field, kind)

    def unknowns(self, phi: np.ndarray) -> np.ndarray:
        """The fields with their ω."""
        if self.rows == self.fields:
            return phi
        omega = self.solve_mass(self.laplacian.apply(phi, self.rows - self.fields))
        return np.concatenate([phi, omega])

    def potentials(self, gradient: np.ndarray) -> np.ndarray:
        """μ, and below it the multipliers ν of Mω = Sφ, from the energy's derivative in u."""
        if self.rows == self.fields:
            return self.solve_mass(gradient)
        nu = self.solve_mass(gradient[self.fields :])
        dual = gradient[: self.fields] + self.laplacian_transposed.apply(nu, self.fields)
        return np.concatenate([self.solve_mass(dual), nu])

    def solve_mass(self, duals: np.ndarray) -> np.ndarray:
        """The fields whose products with the mass matrix are `duals`, to rounding."""
        owned = self.layout.gather(duals)
        if self.mass.is_diagonal:
            return self.layout.share(owned * self._inverse_mass)
        solver = self._mass_solver = self._mass_solver or self._make_mass_solver()
        solution, load = solver.getOperators()[0].createVecs()
        result = np.empty_like(owned)
        for row, dual in zip(result, owned, strict=True):
            load.array[:] = dual
            solver.solve(load, solution)
            row[:] = solution.array_r if solver.getConvergedReason() > 0 else np.nan
        solution.destroy()
        load.destroy()
        return self.layout.share(result)

    def mean_squares(self, fields: np.ndarray) -> np.ndarray:
        """This rank's part of the mean square of each field, in a lumped norm."""
        return (fields * fields)[:, : self.layout.owned] @ self._norm_weights

    @cached_property
    def largest_eigenvalue(self) -> float:
        """About that of −Δ on this space: its resolution."""
        ratios = self.stiffness.main_diagonal() / self.mass_diagonal
        return 2 * float(self.layout.sum([ratios.sum()])[0]) / self.layout.total

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if self._mass_solver is not None:
            self._mass_solver.destroy()
            self._mass_solver = None

    @cached_property
    def _inverse_mass(self) -> np.ndarray:
        return 1 / self.mass_diagonal[: self.layout.owned]

    @cached_property
    def _norm_weights(self) -> np.ndarray:
        owned = self.mass_diagonal[: self.layout.owned]
        return owned / self.layout.sum([owned.sum()])[0]

    def _make_mass_solver(self) -> PETSc.KSP:
        solver = PETSc.KSP().create(self.layout.comm)
        matrix = self.layout.to_petsc(self.mass.matrix[1])
        solver.setOperators(matrix)
        matrix.destroy()
        solver.setType("cg")
        solver.getPC().setType("jacobi")
        solver.setTolerances(rtol=1e-15, atol=1e-300, max_it=2000)
        return solver
