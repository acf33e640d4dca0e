"""Checks of what must hold at every node: bounds, and constraints that are equations."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

from fem_eop._arguments import is_list
from fem_eop.algebra.graph import Node
from fem_eop.flow import checks
from fem_eop.flow.components import entries
from fem_eop.flow.derivative import VALUE
from fem_eop.flow.operands import check_inside_cells
from fem_eop.flow.quadrature import INTERPOLATE
from fem_eop.flow.rules import quadrature_elements
from fem_eop.flow.symbols import Symbols, jets
from fem_eop.flow.translation import translate

# The low and the high bound of one component, each None if there is none.
type Bounds = tuple[Node | None, Node | None]


def checked_bounds(given: Any, symbols: Symbols, several: bool) -> list[Bounds]:
    """Those of each component, from one pair for all fields or a list with one for each."""
    fields = symbols.fields
    is_nested = is_list(given) and (any(map(is_list, given)) or all(x is None for x in given))
    pairs = list(given) if several and is_nested and not _is_open(given) else [given] * len(fields)
    # With several fields, [0, 1] could as well mean a bound for each.
    is_unclear = several and isinstance(given, list) and not is_nested
    if is_unclear or not all(x is None or _is_pair(x) for x in pairs):
        each = ", or a list with such a tuple or None for each field" * several
        raise TypeError(f"bounds must be a tuple (low, high){each}, as in (0, 1) or (0, None).")
    if len(pairs) != len(fields):
        raise ValueError(
            f"bounds has {len(pairs)} entries, but needs one for each of {len(fields)} fields."
        )
    result: list[Bounds] = []
    for field, pair in zip(fields, pairs, strict=True):
        low, high = (None, None) if pair is None else pair
        sides = _side(low, -math.inf, field, symbols), _side(high, math.inf, field, symbols)
        result += zip(*sides, strict=True)
    return result


def _is_open(given: Any) -> bool:
    return isinstance(given, tuple) and len(given) == 2 and all(x is None for x in given)


def _is_pair(given: Any) -> bool:
    return is_list(given) and len(given) == 2 and not any(map(is_list, given))


def _side(bound: Any, far: float, field: fem.Function, symbols: Symbols) -> Sequence[Node | None]:
    """One of a field's bounds, for each of its components."""
    stored, name = entries(field), f"A bound of {field.name!r}"
    if bound is None or (isinstance(bound, numbers.Real) and bound == far):
        return [None] * len(stored)
    shapes = list(dict.fromkeys([(), field.ufl_shape]))
    bound = checks.checked_expression(name, bound, symbols.fields, shapes)
    parts = [bound[same[0]] if bound.ufl_shape else bound for same in stored]
    formulas = [_at_nodes(name, part, symbols) for part in parts]
    if jets(formulas):
        raise ValueError(
            f"{name} depends on the flow's unknowns, which is not supported. For a field that "
            "never falls, give irreversible=True. For phi <= psi, add a field gap with the bounds "
            "(0, None), and the constraint ufl.eq(phi + gap, psi)."
        )
    return formulas


def checked_equation(name: str, equation: Any, symbols: Symbols) -> Node:
    """C in C = 0, from `ufl.eq`."""
    if not isinstance(equation, ufl.classes.EQ):
        raise TypeError(
            f"{name} is an inequality or a logical condition, but only ufl.eq(left, right) is "
            "supported. Give limits as bounds."
        )
    left, right = (
        checks.checked_expression(f"A side of {name}", side, symbols.fields)
        for side in equation.ufl_operands
    )
    formula = _at_nodes(name, left - right, symbols)
    if any(x.value.derivative is not VALUE for x in jets([formula])):
        raise ValueError(
            f"{name} has a derivative of a field, which has no value at a node: write it in the "
            "fields' values alone, or add a penalty to the energy."
        )
    return formula


def _at_nodes(name: str, expression: Any, symbols: Symbols) -> Node:
    check_inside_cells(name, expression)
    if quadrature_elements(expression):
        raise ValueError(f"{name} has a coefficient on a quadrature element: {INTERPOLATE}.")
    return translate(expression, symbols)


def tied_rows(equations: Sequence[Node]) -> list[list[int]]:
    """The groups of components that constraints tie to one another."""
    groups: list[set[int]] = []
    for equation in equations:
        own = {x.value.field for x in jets([equation])}
        joined = own.union(*(group for group in groups if group & own))
        groups = [*(group for group in groups if not group & own), joined]
    return [sorted(group) for group in groups]
