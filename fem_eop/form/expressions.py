"""Formulas as UFL expressions, in copies of the user's data."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

from fem_eop.algebra.graph import Node, walk
from fem_eop.discrete.space.assembly import derivative
from fem_eop.discrete.space.space import Space
from fem_eop.flow.symbols import Symbols


def _sum(*terms: Any) -> Any:
    """In halves, since UFL recurses along a chain."""
    half = len(terms) // 2
    return _sum(*terms[:half]) + _sum(*terms[half:]) if half else terms[0]


_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": _sum,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "select": lambda test, true, false: ufl.conditional(ufl.gt(test, 0), true, false),
    "abs": abs,
    "log": ufl.ln,
}


def jet_of(space: Space, variable: Node, u: Any) -> Any:
    """What a formula's variable stands for, in the state vector `u`."""
    row, kind = space.slot(variable)
    return derivative(u[row], kind)


class Copies:
    """The user's Constants and Functions, as they are now."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols, self._mesh = symbols, symbols.mesh
        self._copies: dict[Any, Any] = {}

    def of(self, expression: Any, fields: Sequence[Any] = ()) -> Any:
        """A UFL expression in copies of its data, and with `fields` for all that is varied."""
        stand_ins = dict(zip(self._symbols.varied, fields, strict=False))
        for function in extract_coefficients(expression):
            if function not in self._copies and function not in stand_ins:
                self._copies[function] = function.copy()
        for constant in extract_constants(expression):
            if constant not in self._copies:
                self._copies[constant] = fem.Constant(self._mesh, np.array(constant.value, float))
        return ufl.replace(expression, self._copies | stand_ins)

    def expression(self, formula: Node, variables: Mapping[Node, Any]) -> Any:
        """`formula` in UFL, with these expressions for its variables."""
        known = dict(variables)
        for node in walk([formula]):
            if node.is_number:
                known[node] = ufl.as_ufl(
                    int(node.value) if node.value in range(-99, 99) else node.value
                )
            elif node in self._symbols.data:
                known[node] = self.of(self._symbols.data[node])
            elif node.operands:
                function = _OPERATORS.get(node.operation) or getattr(ufl, node.operation)
                known[node] = function(*(known[each] for each in node.operands))
        return known[formula]
