"""What the weak form of step 1 is written in: the known fields, and the flow's terms in UFL."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_eop.algebra.graph import Node
from fem_eop.discrete.discretisation import Discretisation
from fem_eop.discrete.nodal.polytope import Face
from fem_eop.discrete.space.assembly import derivative
from fem_eop.discrete.space.blocks import EQUILIBRIUM, MU, NU, OMEGA, PHI, Block
from fem_eop.discrete.space.pointwise import Pointwise
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.stage import Stage
from fem_eop.flow.components import write_rows
from fem_eop.flow.symbols import jets
from fem_eop.form.at_points import at_points
from fem_eop.form.energy_terms import Constraint, Driving, Linearised, Quadratic, Square
from fem_eop.form.expressions import Copies, jet_of


class Parts:
    """Functions by role: `phi` and `mu` are vectors, and the others are by their numbers.

    Attributes:
        u: The fields, their ω and the unknowns in equilibrium, as one vector.
        dual: Of test functions, those against which the energy's derivative by u is taken.
    """

    def __init__(self, space: Space, functions: Mapping[Block, Any]) -> None:
        def of(role: Any) -> dict[int, Any]:
            return {block.field: f for block, f in functions.items() if block.role is role}

        self.omega, self.nu, self.in_equilibrium = of(OMEGA), of(NU), of(EQUILIBRIUM)
        self.phi = ufl.as_vector(list(of(PHI).values()))
        self.u = ufl.as_vector([functions[block] for block in space.state])
        if of(MU):
            self.mu = ufl.as_vector(list(of(MU).values()))
            tested = {PHI: of(PHI), OMEGA: self.nu, EQUILIBRIUM: self.in_equilibrium}
            self.dual = ufl.as_vector([tested[role][field] for role, field in space.state])


class Given:
    """All that is known before step 1.

    Attributes:
        star: φ*, and `bar` the extrapolated φ̄.
        quadratic: e, with one entry for each measure of the energy, and `constraints` and
            `couplings` likewise.
        by_fields: The fluxes and the stiff sources, and `by_rates` all that hold a rate.
        neutralisers: For the components in equilibrium, the uniform load that is taken off.
        reactions: For each field, if bounds or constraints hold it at the nodes, what that takes.
    """

    def __init__(self, discretisation: Discretisation, stage: Stage) -> None:
        self.space = space = discretisation.space
        self.stage, self.copies = stage, Copies(space.symbols)
        self._transport, mesh = discretisation.transport, space.problem.space.mesh
        self.dx = self.measure(space.bulk)
        self.theta, self.tau = (fem.Constant(mesh, float(x)) for x in (stage.theta, stage.tau))
        self.is_stabilised = stage.is_stabilised
        self.star, self.bar = self._known(stage.u_star, "star"), self._known(stage.u_bar, "bar")
        self.quadratic = [Quadratic(self, *each) for each in space.problem.splits.items()]
        known = zip(discretisation.energy.squares, stage.q_star, stage.latest.offsets, strict=True)
        self.auxiliaries = [Square(self, *each) for each in known]
        self.constraints = [
            Constraint(self, region, density, k)
            for k, densities in enumerate(space.problem.constraints.values())
            for region, density in densities.items()
        ]
        self.couplings = [Linearised(self, *each) for each in space.problem.couplings.items()]
        feedback = self._transport.feedback
        self.by_rates = [Driving(self, drive) for drive in feedback.by_rates]
        self.by_fields = [Driving(self, drive) for drive in feedback.by_fields]
        for drive, _, share in feedback.stiff_sources(stage):
            self.by_fields.append(Driving(self, drive, at_points(drive.points, share, "implicit")))
        self.neutralisers = {
            row: fem.Function(space.problem.space, name=f"net_load_{row}")
            for row in space.state.fields(EQUILIBRIUM)
            if row not in space.global_rows
        }
        self._admissible = discretisation.admissible
        self.reactions = [
            fem.Function(space.problem.space, name=f"reaction_{k}")
            for k in range(space.fields * space.problem.is_held)
        ]

    def take_reaction(self, face: Face) -> None:
        """That of a solved step. With the stabiliser, it has the constraints' curvature too."""
        assert self._admissible is not None and face.reaction is not None
        space, stage, dual = self.space, self.stage, self.space.layout.spread(face.reaction)
        if stage.is_stabilised:
            away = space.with_omega(face.target) + stage.u_star - stage.u_bar
            curvature = self._admissible.hessian(stage.nodal_multipliers, stage.u_bar)
            dual -= space.phi(curvature.apply(away))
        write_rows(self.reactions, space.solve_mass(dual))

    def mobility(self, mu: Any, v: Any) -> Any:
        """(MGμ, v): ∫ Mμv, or ∫ M∇μ·∇v for a conserved field."""
        form = 0
        for part in self._transport.mobilities:
            block, points = part.block, part.pointwise.points
            entries = self._coefficients(points, block.formulas, part.repaired)
            for ((i, a), (j, b)), M in zip(product(block.slots, repeat=2), entries, strict=True):
                form += (
                    M * ufl.inner(derivative(mu[j], b), derivative(v[i], a)) * self.measure(points)
                )
        return form

    def advection(self, phi: Any, v: Any) -> Any:
        """(Aφ, v): ∫ u·∇φ v, or ∫ ∇·(uφ) v by parts for a conserved field, and the inlets' term."""
        problem, form = self.space.problem, 0
        for k, points in self._transport.carried.items():
            velocity, inlet = problem.velocities[k] or [], self._transport.inlets[k]
            u, dx = ufl.as_vector(self._coefficients(points, velocity)), self.measure(points)
            if problem.conserved[k]:
                form += -phi[k] * ufl.dot(u, ufl.grad(v[k])) * dx
            else:
                form += ufl.dot(u, ufl.grad(phi[k])) * v[k] * dx
            wall, ds = inlet.points, self.measure(inlet.points)
            if problem.conserved[k] and not wall.is_empty:
                u = ufl.as_vector(self._coefficients(wall, velocity))
                form += ufl.dot(u, ufl.FacetNormal(wall.mesh)) * phi[k] * v[k] * ds
            if c := inlet.coefficients(self.stage.u_bar, self.stage.latest.u):
                c = [at_points(wall, component, "inlet") for component in c]
                form += ufl.dot(ufl.as_vector(c), ufl.grad(phi[k])) * v[k] * ds
        return form

    def source(self, v: Any) -> Any:
        """(f, v) at φ̄, while all rates are 0: sources, fluxes and noise."""
        others = self.bar.in_equilibrium
        rows = [*self.bar.phi, *(others[k] for k in sorted(others))]
        varied = [_tensor(table.tolist(), rows) for table in self.space.symbols.row_tables]
        form = sum(
            self.copies.of(source.integrand, varied) * v[k] * self.space.measures.of(source.region)
            for k, sources in enumerate(self.space.problem.sources)
            for source in sources
        )
        for flux in self._transport.feedback.fluxes:
            points = flux.pointwise.points
            j = ufl.as_vector(self._coefficients(points, flux.at_rest))
            form += ufl.dot(j, ufl.grad(v[flux.field])) * self.measure(points)
        if self.stage.noise is not None:
            for k, values in enumerate(self.space.solve_mass(self.stage.noise)):
                form += self._function(values, f"noise_{k}") * v[k] * self.dx
        return form

    def measure(self, points: Any) -> ufl.Measure:
        """That with the same points and weights."""
        return self.space.measures.of(points.region, points.rule)

    def _known(self, u: np.ndarray, label: str) -> Parts:
        space, functions = self.space, {}
        for block, values in zip(space.state, u, strict=True):
            functions[block] = self._function(
                values, f"{block.role.name.lower()}_{label}_{block.field}"
            )
        return Parts(space, functions)

    def _function(self, values: np.ndarray, name: str) -> fem.Function:
        function = fem.Function(self.space.problem.space, name=name)
        function.x.array[:] = values
        return function

    def _coefficients(
        self, points: Any, formulas: Sequence[Node], repair: Callable[[list], Any] | None = None
    ) -> list[Any]:
        """`formulas` at φ̄. If the step must repair their values, they are those values."""
        if variables := jets(formulas):
            function = Pointwise(self.space, points, formulas)
            function.read({})
            sampled = function.sample(self.stage.u_bar)
            used = function.in_domain(sampled, self.stage.latest.u)
            used = [entry for row in repair(used) for entry in row] if repair else used
            pairs = zip(used, function(sampled), strict=True)
            if self.space.layout.max([any(np.any(a != b) for a, b in pairs)])[0]:
                return [at_points(points, values, "repaired") for values in used]
        at_bar = {variable: jet_of(self.space, variable, self.bar.u) for variable in variables}
        return [self.copies.expression(formula, at_bar) for formula in formulas]


def _tensor(table: Any, entries: Sequence[Any]) -> Any:
    """The tensor with these entries, by a nested list of their numbers."""
    if isinstance(table, int):
        return entries[table]
    return ufl.as_tensor([_tensor(each, entries) for each in table])
