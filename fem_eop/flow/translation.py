"""Translation of pointwise UFL expressions to formulas, which can be taken apart."""

import math
import operator
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.checks import is_true_ufl_scalar
from ufl.corealg.traversal import traverse_unique_terminals

from fem_eop.algebra.graph import (
    ONE,
    ZERO,
    Node,
    add,
    apply,
    as_node,
    cancelled,
    select,
    substitute,
    walk,
)
from fem_eop.algebra.polynomials import Coefficients, Ring
from fem_eop.flow.derivative import MINUS_LAPLACIAN, SLOPES, VALUE
from fem_eop.flow.markers import frozen_parts, rates_in, with_twins
from fem_eop.flow.symbols import FROZEN, RATE, VARIED, Kind, Symbols, jet

# A UFL expression, which of its components, and the values of its free indices.
type _Task = tuple[Any, tuple[int, ...], dict[int, int]]


def _exceeds(a: Node, b: Node) -> Node:
    return select(a - b, ONE, ZERO)


def _unless_nan(value: Node, other: Node) -> Node:
    may_be_nan = value.degree == math.inf or not (value.variables or other.variables)
    return select(apply("abs", value) + 1, value, other) if may_be_nan else value


_COMPOUND = classes.Derivative | classes.CompoundTensorOperator
_FUNCTIONS = ("Abs", "Exp", "Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh", "Asin", "Acos", "Atan")
# Conditions are 1 or 0.
_OPERATORS: dict[type, Callable[..., Node]] = {
    **{getattr(classes, f): partial(apply, f.lower()) for f in (*_FUNCTIONS, "Atan2", "Erf")},
    classes.Ln: partial(apply, "log"),
    classes.Sqrt: lambda a: a**0.5,
    classes.Sum: operator.add,
    classes.Product: lambda a, b: cancelled(a * b),
    classes.Division: lambda a, b: cancelled(a / b),
    classes.Power: lambda a, b: cancelled(a**b),
    classes.Conj: lambda a: a,
    classes.Real: lambda a: a,
    classes.Imag: lambda a: ZERO,
    classes.MinValue: lambda a, b: select(b - a, a, b),
    classes.MaxValue: lambda a, b: select(a - b, a, b),
    classes.Conditional: select,
    classes.GT: _exceeds,
    classes.LT: lambda a, b: _exceeds(b, a),
    classes.GE: lambda a, b: 1 - _exceeds(b, a),
    classes.LE: lambda a, b: 1 - _exceeds(a, b),
    classes.NE: lambda a, b: _exceeds(a, b) + _exceeds(b, a),
    classes.EQ: lambda a, b: 1 - _exceeds(a, b) - _exceeds(b, a),
    classes.AndCondition: operator.mul,
    classes.OrCondition: operator.add,
    classes.NotCondition: lambda a: select(a, ZERO, ONE),
}
# As in DOLFINx, the source max_value(0, sqrt(c)) is 0 where the root is NaN.
_IN_SOURCES = _OPERATORS | {
    classes.MinValue: lambda a, b: select(b - a, a, _unless_nan(b, a)),
    classes.MaxValue: lambda a, b: select(a - b, a, _unless_nan(b, a)),
}


def translate(expression: Any, symbols: Symbols, *, is_source: bool = False) -> Node:
    """A scalar UFL expression or a number, as a formula in the leaves of `symbols`.

    A source may hold all that DOLFINx can evaluate. There, a function of the fields that is no
    operation of the graph, such as a Bessel function, becomes a "given" node.
    """
    translator = _Translator(symbols, is_source)
    formula = translator.run(ufl.as_ufl(expression))
    for node in walk([formula]):
        divides_by_zero = node.operation == "divide" and node.operands[1] is ZERO
        if divides_by_zero or (node.is_number and not math.isfinite(node.value)):
            raise ValueError(
                "A UFL expression has a number that is not finite, or divides by zero: "
                "use finite real numbers."
            )
    return _without(translator.second_derivatives, formula)


def _without(second: set[Node], formula: Node) -> Node:
    """Second derivatives must cancel, once the first of them is written through the trace."""
    if not second & formula.variables:
        return formula
    ring = Ring(formula.variables, Coefficients())
    polynomials = [ring.expand(formula)]
    done = 0
    while done < len(functions := ring.functions):
        polynomials += [ring.expand(operand) for f in functions[done:] for operand in f.operands]
        done = len(functions)
    numbers = {ring.monomial(node)[0][0] for node in second & formula.variables}
    if any(n in numbers for polynomial in polynomials for m in polynomial for n, _ in m):
        raise ValueError(
            "Second derivatives of a field are supported only as its Laplacian: "
            "write them as div(grad(phi))."
        )
    return substitute([formula], dict.fromkeys(second, ZERO))[0]


class _Translator:
    """Visits each part of an expression once. Generators stand in for a recursion."""

    def __init__(self, symbols: Symbols, is_source: bool) -> None:
        self._symbols, self._is_source = symbols, is_source
        self._operators = _IN_SOURCES if is_source else _OPERATORS
        self._rows = dict(zip(map(id, symbols.varied), symbols.row_tables, strict=True))
        # By the identity of a terminal: the field or unknown that it stands for, and how.
        self._fields = {id(given): (given, VARIED) for given in symbols.varied}
        self.second_derivatives: set[Node] = set()

    def run(self, expression: Any) -> Node:
        self._fields |= {id(each): (each.field, RATE) for each in rates_in(expression)}
        if frozen_parts(expression):
            twins = self._symbols.twins
            self._fields |= {id(twin): (given, FROZEN) for given, twin in twins.items()}
            expression = with_twins(expression, twins)
        known: dict[tuple, Node] = {}
        stack: list[tuple[tuple, Any]] = [((), self._visit(expression, (), {}))]
        result: Any = None
        while stack:
            try:
                node, component, indices = stack[-1][1].send(result)
            except StopIteration as finished:
                known[stack.pop()[0]] = result = finished.value
                continue
            has_indices = indices and not isinstance(node, classes.Condition)
            free = node.ufl_free_indices if has_indices else ()
            key = (node, component, *(indices[count] for count in free))
            if (result := known.get(key)) is None:
                stack.append((key, self._visit(node, component, indices)))
        return result

    def _visit(
        self, node: Any, component: tuple[int, ...], indices: dict[int, int]
    ) -> Generator[_Task, Node, Node]:
        operands = node.ufl_operands
        if isinstance(node, classes.Indexed):
            fixed = (
                int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                for i in operands[1]
            )
            return (yield operands[0], tuple(fixed), indices)
        if isinstance(node, classes.IndexSum):
            terms, count = [], node.index().count()
            for value in range(node.dimension()):
                terms.append((yield operands[0], component, indices | {count: value}))
            return add(terms)
        if isinstance(node, classes.ComponentTensor):
            bound = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
            return (yield operands[0], (), indices | bound)
        if isinstance(node, classes.ListTensor):
            return (yield operands[component[0]], component[1:], indices)
        if isinstance(node, classes.Variable):
            return (yield operands[0], component, indices)
        if type(node) in self._operators:
            values = []
            for operand in operands:
                is_scalar = isinstance(operand, classes.Condition) or not operand.ufl_shape
                values.append((yield operand, () if is_scalar else component, indices))
            return self._operators[type(node)](*values)
        if isinstance(node, _COMPOUND) and (done := _lowered(node)) != node:
            return (yield done, component, indices)
        if (leaf := self._leaf(node, component)) is not None:
            return leaf
        if not self._is_source:
            raise ValueError(
                f"{type(node).__name__} of a field is not supported: "
                "write it with UFL's elementary functions and conditionals."
            )
        values = [self._symbols.datum(node[component] if component else node, varies=True)]
        for operand in filter(is_true_ufl_scalar, operands):
            values.append((yield operand, (), indices))
        return apply("given", *values)

    def _leaf(self, node: Any, component: tuple[int, ...]) -> Node | None:
        """A number, a variable or a datum. None for any other function of a field."""
        if isinstance(node, classes.ComplexValue):
            raise ValueError(f"Found the number {node} in a UFL expression: use real numbers.")
        if isinstance(node, classes.Zero | classes.ScalarValue):
            return ZERO if isinstance(node, classes.Zero) else as_node(node.value())
        if isinstance(node, classes.Identity | classes.PermutationSymbol):
            return as_node(float(node[component]))
        base = node
        while isinstance(base, classes.Grad):
            (base,) = base.ufl_operands
        if id(base) in self._fields:
            given, kind = self._fields[id(base)]
            rank = len(base.ufl_shape)
            row = int(self._rows[id(given)][component[:rank]])
            if row >= len(self._symbols.components) and len(component) > rank + 1:
                raise ValueError(
                    f"Second derivatives of {given.name!r} are not supported, as it is in "
                    "equilibrium: use only its value and its gradient."
                )
            return self._derivative(row, component[rank:], kind)
        terminals = list(traverse_unique_terminals(node))
        if any(id(terminal) in self._fields for terminal in terminals):
            return None
        varies = any(
            isinstance(t, classes.Coefficient | classes.GeometricQuantity) for t in terminals
        )
        return self._symbols.datum(node[component] if component else node, varies=varies)

    def _derivative(self, field: int, axes: tuple[int, ...], kind: Kind) -> Node:
        def second(a: int, b: int) -> Node:
            # They are numbered below the fields, and must all cancel.
            node = jet(-1 - 3 * field - min(a, b), SLOPES[max(a, b)], kind)
            self.second_derivatives.add(node)
            return node

        if len(axes) > 2:
            raise ValueError(
                "Third and higher derivatives of a field are not supported: "
                "use only phi, grad(phi) and div(grad(phi))."
            )
        if axes == (0, 0):
            others = add(second(a, a) for a in range(1, self._symbols.dimension))
            return -jet(field, MINUS_LAPLACIAN, kind) - others
        if len(axes) == 2:
            return second(*axes)
        return jet(field, SLOPES[axes[0]] if axes else VALUE, kind)


def _lowered(node: Any) -> Any:
    """In index notation, with derivatives on terminals. UFL recurses, so it gets only parts."""
    return apply_derivatives(apply_algebra_lowering(node))
