"""Rough values of the user's data all over the mesh, for advice and never for the solution."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_eop.discrete.space.assembly import Compiler
from fem_eop.discrete.space.points import Points
from fem_eop.flow.quadrature import unreadable
from fem_eop.flow.rules import quadrature_elements


class Survey:
    """Some points, at which data on another rule's points have their mean over each cell."""

    def __init__(self, points: Points, compiler: Compiler) -> None:
        self._points, self._compiler = points, compiler
        self.weights, self.sample = points.weights, points.sample
        self._means: dict[fem.Function, tuple[fem.Function, fem.Expression]] = {}

    def evaluate(self, expression: Any) -> np.ndarray:
        """A UFL expression at the points."""
        means = {
            function: self._mean(function, element)
            for function, element in quadrature_elements(expression)
            if unreadable(self._points.rule, function)
        }
        return self._points.evaluate(ufl.replace(expression, means) if means else expression)

    def _mean(self, function: fem.Function, element: Any) -> fem.Function:
        mesh, points = self._points.mesh, element.custom_quadrature()[0]
        if function not in self._means:
            space = fem.functionspace(mesh, ("DG", 0, function.ufl_shape))
            compiled = self._compiler.expression(function, points, mesh.comm)
            self._means[function] = fem.Function(space), compiled
        mean, compiled = self._means[function]
        dofmap = mean.function_space.dofmap
        values = compiled.eval(mesh, np.arange(len(dofmap.list), dtype=np.int32))
        by_cell = values.mean(axis=1).reshape(-1, dofmap.bs)
        mean.x.array.reshape(-1, dofmap.bs)[dofmap.list[:, 0]] = by_cell
        return mean
