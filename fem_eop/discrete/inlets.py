"""Where a velocity enters the domain and no condition says what it brings.

There ∂ₙφ = 0, so the flow across the boundary does not change the value on it. The weak form alone
keeps that only where diffusion outweighs advection within a cell. Elsewhere it extrapolates from
downstream, and blows up.
"""

import numpy as np
import ufl

from fem_eop.algebra.graph import ZERO, Node, add, select
from fem_eop.discrete.blocks import OMEGA, PHI
from fem_eop.discrete.operators import Entry, Operator, Term
from fem_eop.discrete.pointwise import Pointwise
from fem_eop.discrete.space import Space
from fem_eop.discrete.survey import Survey
from fem_eop.flow.derivative import SLOPES, VALUE
from fem_eop.flow.quadrature import unreadable
from fem_eop.flow.regions import Region, integrands
from fem_eop.flow.translation import translate

# A velocity that crosses the boundary by less than this share of its size runs along it.
_GRAZING = 0.02


def normal(space: Space) -> list[Node]:
    """The components of the boundary's outward normal."""
    return [translate(component, space.symbols) for component in ufl.FacetNormal(space.bulk.mesh)]


class Inlet:
    """One field's term ∫ |u·n| ℓ ∂ₙφ v over its inlets, with ℓ the thickness of a boundary node.

    On spectral elements it cancels the normal advection at those nodes. Other elements have no
    such nodes, so they get no term, and `peclet` says whether they need a value.
    """

    def __init__(self, space: Space, field: int, velocity: list[Node], held: np.ndarray) -> None:
        self._space, self._field, outward = space, field, normal(space)
        self.points = points = space.points(Region(True, space.bulk.region.degree))
        across = -add(u * n for u, n in zip(velocity, outward, strict=True))
        speed = add(u**2 for u in velocity) ** 0.5
        formulas = [select(across, across, ZERO), speed, *outward]
        # A velocity on a quadrature element has only rough values here, which serve to warn.
        is_rough = bool(unreadable(points.rule, *space.symbols.varying(velocity)))
        where = Survey(points, space.compiler) if is_rough else points
        self.pointwise = Pointwise(space, where, formulas)
        self._is_open = points.sample(VALUE, 1.0 * (held | self._fed())) < 1 - 1e-9
        self.thickness = np.zeros(len(points.weights))
        self._is_exposed = self._is_open
        self.has_term = space.mass.is_diagonal and points.nodes is not None and not is_rough
        if self.has_term:
            mesh, degree = points.mesh, space.problem.space.ufl_element().degree
            height = ufl.dot(ufl.FacetNormal(mesh), ufl.Jacobian(mesh))
            thickness = points.evaluate(ufl.sqrt(ufl.dot(height, height))) / (degree * (degree + 1))
            self.thickness = thickness * self._is_open
            # A cell that meets the boundary only at a corner has a share in that node, too.
            covered = self._space.layout.assemble(points.test(VALUE, thickness * points.weights))
            self._is_exposed = self._is_open & (covered < 0.99 * space.mass_diagonal)[points.nodes]

    def entries(self, extrapolated: np.ndarray, latest: np.ndarray) -> list[Entry]:
        function, field = self.pointwise, self._field
        inflow, _, *outward = function.in_domain(function.sample(extrapolated), latest)
        strength = inflow * self.thickness
        if not self._space.layout.max([strength.max(initial=0)])[0]:
            return []
        terms = (
            Term(self.points, VALUE, a, strength * n) for a, n in zip(SLOPES, outward, strict=False)
        )
        return [Entry(field, field, term) for term in terms]

    def _exposure(self, u: np.ndarray) -> np.ndarray:
        """At each dof, ∫ v times the speed of the inflow that nothing controls."""
        inflow, speed, *_ = self.pointwise(self.pointwise.sample(u))
        fastest = self._space.layout.max([np.max(speed, initial=0)])[0]
        inflow = inflow * (self._is_exposed & (inflow > _GRAZING * fastest))
        return self._space.layout.assemble(self.points.test(VALUE, inflow * self.points.weights))

    def peclet(self, u: np.ndarray, mobility: Operator, hessian: Operator) -> float:
        """How far that inflow outweighs all that damps a single node's value, at the worst node."""
        space, field, exposure = self._space, self._field, self._exposure(u)
        if not space.layout.max([exposure.max(initial=0)])[0]:
            return 0.0
        stiffness = self._rate(hessian, space.state.row(PHI, field))
        if (OMEGA, field) in space.state:
            laplacian = (
                self._space.layout.assemble(space.stiffness.main_diagonal()) / space.mass_diagonal
            )
            stiffness = (
                stiffness + self._rate(hessian, space.state.row(OMEGA, field)) * laplacian**2
            )
        damping = self._rate(mobility, field) * stiffness * space.mass_diagonal
        with np.errstate(all="ignore"):
            ratios = (exposure / np.maximum(damping, 0))[exposure > 0]
        return float(space.layout.max([ratios.max(initial=0)])[0])

    def _rate(self, operator: Operator, row: int) -> np.ndarray:
        diagonal = np.zeros(self._space.layout.size)
        for entry in operator:
            if entry.row == entry.column == row:
                diagonal += entry.factor * entry.term.main_diagonal()
        return self._space.layout.assemble(diagonal) / self._space.mass_diagonal

    def _fed(self) -> np.ndarray:
        """The dofs where a source on the boundary sets ∂ₙφ, and so says what comes in."""
        space, problem = self._space, self._space.problem
        source, marks = problem.sources[self._field], np.zeros(space.layout.size)
        if source is not None and not problem.conserved[self._field]:
            for region, _ in integrands("source", source, None):
                if region.on_boundary:
                    marks += np.abs(space.points(region).matrix(VALUE, VALUE, None).diagonal())
        return self._space.layout.assemble(marks) > 0
