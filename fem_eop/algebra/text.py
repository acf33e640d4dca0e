"""Formulas for reading."""

import operator
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import sympy

from fem_eop.algebra.graph import Node, walk

# With more operations than this, a formula is only described.
_LONGEST, _DEEPEST = 3000, 60
_OPERATORS: dict[str, Any] = {
    "add": sympy.Add,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "select": sympy.Function("if_positive"),
    "abs": sympy.Function("abs"),
}


def text(formula: Node, names: Mapping[Node, sympy.Expr]) -> str:
    """`formula` to six digits, with `names` for its leaves. Multiplied out, if that is shorter."""
    nodes = walk([formula])
    lengths: dict[Node, int] = {}
    depths: dict[Node, int] = {}
    for node in nodes:
        lengths[node] = 1 + sum(lengths[each] for each in node.operands)
        depths[node] = 1 + max((depths[each] for each in node.operands), default=0)
    if lengths[formula] > _LONGEST or depths[formula] > _DEEPEST:
        return f"({sum(bool(node.operands) for node in nodes)} operations, as written)"

    shown: dict[Node, sympy.Expr] = {}
    for node in nodes:
        shown[node] = names[node] if node in names else _shown(node, shown)
    result = shown[formula]
    if formula.degree <= 6 and lengths[formula] <= 100:
        result = min(sympy.expand(result), result, key=sympy.count_ops)
    rounded = {number: _rounded(number) for number in result.atoms(sympy.Number)}
    return sympy.sstr(result.xreplace(rounded), full_prec=False)


def _shown(node: Node, shown: Mapping[Node, sympy.Expr]) -> sympy.Expr:
    if node.is_number:
        # Exact numbers would have SymPy look for their roots, which can take for ever.
        near = Fraction(node.value).limit_denominator(12)
        is_simple = abs(near) < 1000 and abs(near - node.value) <= 1e-15 * abs(node.value)
        return sympy.Rational(near) if is_simple else sympy.Float(node.value)
    function = _OPERATORS.get(node.operation) or sympy.Function(node.operation)
    return function(*(shown[each] for each in node.operands))


def _rounded(number: sympy.Number) -> sympy.Number:
    if number.is_Rational and number.q <= 12 and abs(number) < 10**6:
        return number
    value = float(f"{float(number):.6g}")
    return sympy.Integer(value) if value % 1 == 0 and abs(value) < 1e6 else sympy.Float(value, 6)
