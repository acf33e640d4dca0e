"""Quadrature rules with positive weights, on a reference cell or on its facets."""

import hashlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import basix
import numpy as np
from basix import CellType, QuadratureType
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

_XIAO_GIMBUTAS_LIMIT = {CellType.triangle: 30, CellType.tetrahedron: 15}


class Custom(NamedTuple):
    """The family of a rule that came as points and weights. Its name is made from them."""

    name: str


@dataclass(frozen=True)
class Rule:
    """One piece for the cell itself, or one for each of its facets.

    Attributes:
        points: Reference coordinates in the cell, of shape (pieces, points, dimension).
        weights: Of shape (pieces, points).
        normals: Each facet's outward normal; None for the cell.
    """

    family: QuadratureType | Custom
    degree: int
    points: np.ndarray = field(compare=False)
    weights: np.ndarray = field(compare=False)
    normals: np.ndarray | None = field(default=None, compare=False)

    @property
    def metadata(self) -> dict[str, Any]:
        """What makes FFCx take this rule."""
        if not isinstance(self.family, Custom):
            return {"quadrature_rule": self.family.name, "quadrature_degree": self.degree}
        given = {"quadrature_points": self.points[0], "quadrature_weights": self.weights[0]}
        return {"quadrature_rule": "custom", **given}


def custom_rule(points: np.ndarray, weights: np.ndarray) -> Rule:
    """The rule of a quadrature element."""
    digits = np.rint(1e9 * np.column_stack([points, weights])).astype("<i8")
    family = Custom(f"custom-{hashlib.sha256(digits.tobytes()).hexdigest()[:12]}")
    return Rule(family, 0, np.array(points[None], float), np.array(weights[None], float))


def are_same(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two rules have the same points, or the same weights, in the same order."""
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=1e-10)


def quadrature_elements(*expressions: Any) -> list[tuple[Any, Any]]:
    """Each Function on a quadrature element, with that element; or with each, if it is mixed."""

    def within(element: Any) -> list[Any]:
        if element.is_mixed:
            return [found for part in element.sub_elements for found in within(part)]
        return [element] if element.is_quadrature else []

    functions = (f for e in expressions if isinstance(e, Expr) for f in extract_coefficients(e))
    return [(function, e) for function in functions for e in within(function.ufl_element())]


def make_rule(
    cell: CellType,
    element_degree: int,
    degree: int | None,
    on_boundary: bool,
    on_simplices: QuadratureType = QuadratureType.xiao_gimbutas,
) -> Rule:
    """The rule of `degree`, or else the one that suits the element.

    Gauss-Lobatto points coincide with the nodes of tensor-product cells, which gives spectral
    elements. Simplices take Xiao-Gimbutas rules, as Basix's default has negative weights.
    """
    dimension = len(basix.topology(cell)) - 1
    shape = basix.cell.subentity_types(cell)[dimension - 1][0] if on_boundary else cell
    if degree is None and cell not in _XIAO_GIMBUTAS_LIMIT:
        family, degree = QuadratureType.gll, 2 * element_degree - 1
    else:
        degree = 2 * element_degree if degree is None else max(degree, 1)
        is_tabulated = degree <= _XIAO_GIMBUTAS_LIMIT.get(shape, 0)
        family = on_simplices if is_tabulated else QuadratureType.gauss_jacobi
    if not on_boundary:
        points, weights = basix.make_quadrature(cell, degree, family)
        return Rule(family, degree, points[None], weights[None])

    corners = basix.geometry(cell)[[facet[0] for facet in basix.topology(cell)[dimension - 1]]]
    normals = basix.cell.facet_outward_normals(cell) if dimension > 1 else np.array([[-1.0], [1.0]])
    if dimension == 1:
        return Rule(family, degree, corners[:, None], np.ones((2, 1)), normals)
    points, weights = basix.make_quadrature(shape, degree, family)
    jacobians = basix.cell.facet_jacobians(cell)
    areas = np.sqrt(np.linalg.det(jacobians.mT @ jacobians))
    mapped = corners[:, None] + points @ jacobians.mT
    return Rule(family, degree, mapped, np.outer(areas, weights), normals)
