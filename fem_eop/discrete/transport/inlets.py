"""Where a velocity enters the domain and no condition says what it brings.

There ∂ₙφ = 0, so the flow across the boundary does not change the value on it. The weak form alone
keeps that only where diffusion outweighs advection within a cell. Elsewhere it extrapolates from
downstream, and blows up.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import ufl

from fem_eop.algebra.graph import Node
from fem_eop.discrete.space.blocks import OMEGA, PHI
from fem_eop.discrete.space.operators import Entry, Operator, Term
from fem_eop.discrete.space.pointwise import Pointwise
from fem_eop.discrete.space.rough_values import Survey
from fem_eop.discrete.space.space import Space
from fem_eop.flow.derivative import SLOPES, VALUE
from fem_eop.flow.quadrature import unreadable
from fem_eop.flow.regions import Region
from fem_eop.flow.translation import translate

# A velocity that crosses the boundary by less than this share of its size runs along it.
_GRAZING = 0.02


def normal(space: Space) -> list[Node]:
    """The components of the boundary's outward normal."""
    return [translate(component, space.symbols) for component in ufl.FacetNormal(space.bulk.mesh)]


def _in_skew_cells(space: Space) -> np.ndarray:
    """The dofs of the cells that are no rectangles or bricks."""
    bulk = space.bulk
    tangents = bulk.evaluate(ufl.Jacobian(bulk.mesh))
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    cosines = np.abs(np.triu(tangents.mT @ tangents, 1)).max(axis=(1, 2), initial=0)
    count = bulk.rule.weights.size
    is_skew = np.repeat(cosines.reshape(-1, count).max(axis=1) > 1e-6, count)
    return space.layout.assemble(bulk.test(VALUE, 1.0 * is_skew)) > 0


class Inlet:
    """One field's term ∫ c·∇φ v over its inlets: c = ℓ|u·n|n, with ℓ the thickness of a node.

    On spectral elements it cancels the normal advection at those nodes. Other elements have no
    such nodes, so they get no term. On those, and on skew cells, where the term leaves some growth,
    `peclet` says whether the inlet needs a value.
    """

    def __init__(self, space: Space, field: int, velocity: list[Node], held: np.ndarray) -> None:
        self._space, self._field, outward = space, field, normal(space)
        self.points = points = space.points(Region(True, space.bulk.region.degree))
        # A velocity on a quadrature element has only rough values here, which serve to warn.
        is_rough = bool(unreadable(points.rule, *space.symbols.varying(velocity)))
        where = Survey(points, space.compiler) if is_rough else points
        self.pointwise = Pointwise(space, where, [*velocity, *outward])
        self._is_open = points.sample(VALUE, 1.0 * (held | self._fed())) < 1 - 1e-9
        self._is_exposed = self._is_open
        self.has_term = space.mass.is_diagonal and points.nodes is not None and not is_rough
        self.has_term &= not points.is_empty
        if self.has_term:
            mesh, degree = points.mesh, space.problem.space.ufl_element().degree
            height = ufl.dot(ufl.FacetNormal(mesh), ufl.Jacobian(mesh))
            heights = points.evaluate(ufl.sqrt(ufl.dot(height, height)))
            self._thickness = heights / (degree**2 + degree)
            self._coverage = (self._at_dofs(self._thickness) / space.mass_diagonal)[points.nodes]
            self._is_exposed = self._is_open & _in_skew_cells(space)[points.nodes]
            # A cell that meets the boundary only at a corner has a share in that node, too.
            self._is_exposed |= self._is_open & (self._coverage < 0.99)

    def entries(self, extrapolated: np.ndarray, latest: np.ndarray) -> list[Entry]:
        terms = self._terms(self.coefficients(extrapolated, latest))
        return [Entry(self._field, self._field, term) for term in terms]

    def coefficients(self, extrapolated: np.ndarray, latest: np.ndarray) -> list[np.ndarray]:
        """The components of c, or none if there is no term."""
        if not self.has_term:
            return []
        velocity, outward, outflow, speed = self._flow(extrapolated, latest)
        inflow = np.maximum(-outflow, 0) * self._is_open
        if not self._space.layout.max([inflow.max(initial=0)])[0]:
            return []
        across = inflow * self._thickness * outward
        # What is left runs along the inlet. From a skew corner that is an inflow again, which
        # shows as a negative diagonal. Since ∇φ = 0 in a corner, all advection is cancelled there.
        diagonal = np.sum([term.main_diagonal() for term in self._terms(across)], axis=0)
        diagonal = self._space.layout.assemble(diagonal) + self._at_dofs(outflow) / 2
        is_corner = (diagonal < -_GRAZING * self._at_dofs(speed)) & (self._at_dofs(inflow) > 0)
        is_corner &= self._at_dofs(1.0 * ~self._is_open) == 0
        whole = -velocity * self._thickness / self._coverage
        return list(np.where(is_corner[self.points.nodes], whole, across))

    def _terms(self, coefficients: Iterable[np.ndarray]) -> list[Term]:
        return [Term(self.points, VALUE, *pair) for pair in zip(SLOPES, coefficients, strict=False)]

    def _flow(self, u: np.ndarray, fallback: np.ndarray) -> tuple[np.ndarray, ...]:
        """The velocity and the normal, by component, then u·n and |u|."""
        values = self.pointwise.in_domain(self.pointwise.sample(u), fallback)
        *components, _ = np.broadcast_arrays(*values, self.points.weights)
        velocity, outward = np.split(np.array(components), 2)
        return velocity, outward, (velocity * outward).sum(axis=0), np.linalg.norm(velocity, axis=0)

    def _at_dofs(self, values: np.ndarray) -> np.ndarray:
        """∫ `values` v over the boundary."""
        return self._space.layout.assemble(self.points.test(VALUE, values * self.points.weights))

    def peclet(self, u: np.ndarray, mobility: Operator, hessian: Operator) -> float:
        """How far an inflow that nothing controls outweighs all damping, at the worst node."""
        space, field = self._space, self._field
        *_, outflow, speed = self._flow(u, u)
        fastest = space.layout.max([speed.max(initial=0)])[0]
        # At each dof, ∫ v times the speed of that inflow.
        exposure = self._at_dofs(-outflow * (self._is_exposed & (-outflow > _GRAZING * fastest)))
        if not space.layout.max([exposure.max(initial=0)])[0]:
            return 0.0
        stiffness = self._rate(hessian, space.state.row(PHI, field))
        if (OMEGA, field) in space.state:
            laplacian = space.layout.assemble(space.stiffness.main_diagonal()) / space.mass_diagonal
            stiffness += self._rate(hessian, space.state.row(OMEGA, field)) * laplacian**2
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
        marks = np.zeros(space.layout.size)
        for source in problem.sources[self._field]:
            if source.region.on_boundary and not problem.conserved[self._field]:
                points = space.points(replace(source.region, degree=None, rule=None))
                marks += np.abs(points.matrix(VALUE, VALUE, None).diagonal())
        return self._space.layout.assemble(marks) > 0
