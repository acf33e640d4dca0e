"""The finite element space of a flow: its points, its mass matrix and ω = −Δφ."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from fem_eop.algebra.graph import Node
from fem_eop.discrete.space.assembly import Compiler
from fem_eop.discrete.space.blocks import EQUILIBRIUM, OMEGA, PHI, blocks_of
from fem_eop.discrete.space.layout import Layout
from fem_eop.discrete.space.measures import Measures
from fem_eop.discrete.space.operators import Entry, Operator, Slot, Term
from fem_eop.discrete.space.points import Nodes, Points
from fem_eop.discrete.space.rough_values import Survey
from fem_eop.discrete.space.weight import check_weight
from fem_eop.flow.derivative import GRADIENT, MINUS_LAPLACIAN, VALUE
from fem_eop.flow.problem import Problem
from fem_eop.flow.quadrature import INTERPOLATE, determines, fitted, unreadable
from fem_eop.flow.regions import Region
from fem_eop.flow.symbols import jets
from fem_eop.mesh.checks.inspection import inspect_mesh
from fem_eop.native.arrays import triple_product
from fem_eop.petsc.krylov import Effort, Krylov
from fem_eop.petsc.options import Options


class Space:
    """The space of the fields, with its points and the operators that do not depend on the energy.

    Attributes:
        blocks: The rows of a step's system, and `moving` those of φ and its ω.
        unknowns: `blocks` with the unknowns in equilibrium, and `state` is `moving` with them.
        global_rows: Which of the components in equilibrium belong to Constants.
        bulk: The points of the mass matrix, and as a rule of the mobility and the velocity.
        survey: The same points, at which any data can be read roughly.
        volumes: The dual ∫ v.
    """

    def __init__(self, problem: Problem, compiler: Compiler, options: Options) -> None:
        # Here and not with the flow's checks, as the mesh may have moved since.
        inspect_mesh(problem.space.mesh)
        self.problem, self.compiler, self.symbols = problem, compiler, problem.symbols
        self.layout = Layout(problem.space)
        self.fields = len(problem.components)
        self.blocks = blocks_of(self.fields, problem.with_laplacian)
        self.moving, unknowns = self.blocks.state(), problem.symbols.unknowns
        count = sum(len(unknown.rows) for unknown in unknowns)
        self.unknowns, self.state = (t.with_equilibrium(count) for t in (self.blocks, self.moving))
        self.global_rows = [row for each in unknowns if each.is_global for row in each.rows]
        sources = [source.region for parts in problem.sources for source in parts]
        sources += [region for parts in problem.rate_sources for region, _ in parts]
        regions = chain(problem.splits, sources, *problem.constraints.values())
        self.measures = Measures(problem.space.mesh, regions, problem.weight)
        self._points: dict[Region, Points] = {}
        self._nodes: dict[Region, Nodes] = {}
        self._options = options
        self._mass_solver: Krylov | None = None

        everywhere = [r for r in problem.splits if not r.on_boundary and r.tag is None]
        self.bulk = self.points(everywhere[0] if everywhere else Region(degree=problem.degree))
        if not determines(self.bulk.rule, problem.space, 0):
            # The mass matrix would be singular.
            self.bulk = self.points(problem.own_region)
        if problem.weight is not None:
            check_weight(problem.weight, problem.space, self.layout, self.bulk)
        self.survey = Survey(self.bulk, compiler)
        self.mass = Term(self.bulk, VALUE, VALUE, 1.0)
        self.stiffness = Term(self.bulk, GRADIENT, GRADIENT, 1.0)
        self.volumes = self.bulk.volumes
        self.volume = float(self.layout.sum([self.volumes.sum()])[0])
        self.mass_diagonal = self.layout.assemble(self.mass.main_diagonal())
        self.field_mass = Operator(Entry(k, k, self.mass) for k in range(self.fields))
        # S φ, in the rows of ω.
        pairs = list(enumerate(self.blocks.fields(OMEGA)))
        self.laplacian = Operator(Entry(j, field, self.stiffness) for j, field in pairs)
        self.laplacian_transposed = Operator(Entry(field, j, self.stiffness) for j, field in pairs)

    def points(self, region: Region) -> Points:
        """The quadrature points of a region."""
        if region not in self._points:
            self._points[region] = Points(self.problem.space, region, self.measures, self.compiler)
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

    def slot(self, jet: Node) -> Slot:
        """The row of u and the derivative of it that a jet stands for."""
        field, derivative, _ = jet.value
        if derivative is MINUS_LAPLACIAN:
            return self.state.row(OMEGA, field), VALUE
        if field >= self.fields:
            return self.state.row(EQUILIBRIUM, field - self.fields), derivative
        return self.state.row(PHI, field), derivative

    def phi(self, u: np.ndarray) -> np.ndarray:
        """The fields of a state, as a view."""
        return u[self.state[PHI]]

    def with_omega(self, phi: np.ndarray, in_equilibrium: np.ndarray | None = None) -> np.ndarray:
        """The state of these fields. The rows in equilibrium are 0 unless they are given."""
        parts = {PHI: phi}
        if count := len(self.state.fields(OMEGA)):
            parts[OMEGA] = self.solve_mass(self.laplacian.apply(phi, count))
        if in_equilibrium is not None:
            parts[EQUILIBRIUM] = in_equilibrium
        return self.state.stack(parts)

    def joined(self, moving: np.ndarray, in_equilibrium: np.ndarray) -> np.ndarray:
        """A state from its two parts. It also joins `blocks` to `unknowns`."""
        return np.concatenate([moving, in_equilibrium])

    def potential(self, gradient: np.ndarray) -> np.ndarray:
        """μ, from the energy's derivative by a state."""
        return self.solve_mass(self.by_fields(gradient))

    def by_fields(self, gradient: np.ndarray) -> np.ndarray:
        """The same as a dual."""
        dual = self.phi(gradient)
        if self.state.fields(OMEGA):
            nu = self.solve_mass(gradient[self.state[OMEGA]])
            dual = dual + self.laplacian_transposed.apply(nu, self.fields)
        return dual

    def product(self, dual: np.ndarray, fields: np.ndarray) -> float:
        """A dual applied to fields, over all ranks."""
        return float(self.layout.sum([np.vdot(dual, fields)])[0])

    def solve_mass(self, duals: np.ndarray) -> np.ndarray:
        """The fields whose products with the mass matrix are `duals`, to rounding."""
        return self.layout.share(self.solve_mass_owned(duals))

    def solve_mass_owned(self, duals: np.ndarray, in_place: bool = False) -> np.ndarray:
        """Their owned values. With `in_place`, `duals` may be overwritten."""
        owned = self.layout.gather(duals, in_place)
        if self.mass.is_diagonal:
            return np.multiply(owned, self._inverse_mass, out=owned if in_place else None)
        options = self._options.inner("mass_")
        if self._mass_solver is None:
            defaults = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 2000}
            self._mass_solver = Krylov(self.layout.comm, self.layout.owned, 1, options, defaults)
            self._mass_solver.take(self.layout.to_petsc(self.mass.matrix[1]))
        effort, result = Effort(self._mass_solver.relative_tolerance(1e-15)), np.empty_like(owned)
        for row, dual in zip(result, owned, strict=True):
            values, _, failure = self._mass_solver.solve(None, dual, effort)
            if values is None and options.named and "NANORINF" not in failure:
                raise options.refusal(f"the solve with the mass matrix failed ({failure})")
            row[:] = np.nan if values is None else values
        return result

    def rough_solve_mass(self, owned: np.ndarray, free: Any = 1) -> np.ndarray:
        """The same for a preconditioner, on the `free` dofs, by a few damped Jacobi sweeps."""
        inverse = free * self._inverse_mass
        if self.mass.is_diagonal:
            return inverse * owned
        result = np.atleast_2d(0.5 * inverse * owned)
        for _ in range(5):
            dual = (self.mass.matrix[1] @ self.layout.share(result).T).T
            result += 0.5 * inverse * (owned - self.layout.gather(dual))
        return result.reshape(owned.shape)

    def mean_squares(self, fields: np.ndarray) -> np.ndarray:
        """That of each field, in a lumped norm."""
        owned = fields[:, : self.layout.owned]
        return self.layout.sum([triple_product(self._norm_weights, row, row) for row in owned])

    @cached_property
    def positions(self) -> np.ndarray:
        """A row for each coordinate of the dofs, from their mean."""
        layout, x = self.layout, self.problem.space.tabulate_dof_coordinates()
        x = layout.share(np.ascontiguousarray(x[: layout.owned].T))
        return x - layout.sum(x[:, : layout.owned].sum(axis=1))[:, None] / layout.total

    @cached_property
    def largest_eigenvalue(self) -> float:
        """About that of −Δ on this space: its resolution."""
        ratios = self.stiffness.main_diagonal() / self.mass_diagonal
        return 2 * float(self.layout.sum([ratios.sum()])[0]) / self.layout.total

    @cached_property
    def nodal_eigenvalues(self) -> np.ndarray:
        """The Rayleigh quotient of −Δ for each basis function."""
        return self.layout.assemble(self.stiffness.main_diagonal()) / self.mass_diagonal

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
