"""Stand-ins for what DOLFINx cannot evaluate at points of a cell, in float64."""

from functools import reduce
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from fem_eop.discrete.space.measures import Measures
from fem_eop.flow.operands import check_inside_cells, terminals
from fem_eop.flow.rules import Rule


class StandIns:
    """Writes a facet's quantities in those of its cell, and widens float32 Constants.

    Attributes:
        measure: The ratio of a volume or an area to that in the reference cell.
    """

    def __init__(self, mesh: Any, rule: Rule, measures: Measures) -> None:
        self._mesh, self._rule = mesh, rule
        self._widened: dict[fem.Constant, fem.Constant] = {}
        # Constants, each with its value on every facet of the reference cell.
        self._by_facet: list[tuple[fem.Constant, np.ndarray]] = []
        reference = None if rule.normals is None else self._on_facets(rule.normals)
        self.measure = measures.density(reference)
        if reference is not None:
            outward = ufl.dot(reference, ufl.JacobianInverse(mesh))
            self._normal = outward / ufl.sqrt(ufl.dot(outward, outward))

    def rewritten(self, expression: Any) -> Any:
        """`expression` with the stand-ins in it."""
        if self._rule.normals is None:
            check_inside_cells("The flow", expression)
        if terminals(expression, classes.QuadratureWeight):
            raise ValueError("QuadratureWeight is not supported: the measure already has it.")
        quantities = terminals(expression, classes.GeometricFacetQuantity)
        table = {quantity: self._facet_quantity(quantity) for quantity in quantities}
        for constant in terminals(expression, classes.Constant):
            if constant.dtype != np.float64:
                wide = fem.Constant(self._mesh, constant.value.astype(np.float64))
                table[constant] = self._widened.setdefault(constant, wide)
        return ufl.replace(expression, table) if table else expression

    def update(self, piece: int) -> None:
        """Give the stand-ins their present values, for one piece of the rule."""
        for constant, values in self._by_facet:
            constant.value = values[piece]
        for narrow, wide in self._widened.items():
            wide.value = narrow.value

    def _on_facets(self, values: np.ndarray) -> fem.Constant:
        self._by_facet.append((fem.Constant(self._mesh, np.zeros(values.shape[1:])), values))
        return self._by_facet[-1][0]

    def _facet_quantity(self, quantity: Any) -> Any:
        if isinstance(quantity, classes.FacetNormal):
            return self._normal
        if isinstance(quantity, classes.FacetArea):
            return self.measure * self._on_facets(self._rule.weights.sum(axis=1))
        if isinstance(quantity, classes.MinFacetEdgeLength):
            return reduce(ufl.min_value, self._edge_lengths())
        if isinstance(quantity, classes.MaxFacetEdgeLength):
            return reduce(ufl.max_value, self._edge_lengths())
        raise ValueError(
            f"{type(quantity).__name__} is not supported. Of a facet's quantities, use "
            "FacetNormal, FacetArea, MinFacetEdgeLength and MaxFacetEdgeLength."
        )

    def _edge_lengths(self) -> list[Any]:
        cell = self._mesh.basix_cell()
        vertices, edges = basix.topology(cell)[:2]
        ends = np.eye(len(vertices))[np.array(edges)]
        of_facets = [parts[1] for parts in basix.cell.sub_entity_connectivity(cell)[2]]
        differences = self._on_facets((ends[:, 1] - ends[:, 0])[np.array(of_facets)])
        vectors = ufl.dot(differences, classes.CellVertices(self._mesh))
        return [ufl.sqrt(ufl.dot(vectors[i, :], vectors[i, :])) for i in range(len(of_facets[0]))]
