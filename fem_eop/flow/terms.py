"""An energy density as a sum of the terms that the user wrote, and where their wells lie."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from fem_eop.algebra.graph import ONE, ZERO, Node, as_node, select, substitute, walk
from fem_eop.algebra.kernel import Kernel, evaluate
from fem_eop.algebra.polynomials import Coefficients, Ring, opens, tidy
from fem_eop.flow.symbols import Symbols, jets


class Term(NamedTuple):
    """`factor`, which holds data alone, times `formula`."""

    factor: sympy.Expr
    formula: Node


class Data(Coefficients):
    """Coefficients with typical values: the Constants' present ones, and 1 for all that varies."""

    def __init__(self, symbols: Symbols) -> None:
        super().__init__()
        self._symbols = symbols
        self._values: dict[sympy.Symbol, sympy.Float] = {}

    def typical(self, coefficient: sympy.Expr) -> float:
        """NaN if that is no real number."""
        for symbol in coefficient.free_symbols - self._values.keys():
            meaning = self.meanings[symbol]
            kernel = Kernel([ONE if meaning.varies else meaning])
            (value,) = kernel.prepare({leaf: self._symbols.constant(leaf) for leaf in kernel.data})
            self._values[symbol] = sympy.Float(float(value))
        value = coefficient.xreplace(self._values)
        return float(value) if value.is_real else np.nan

    def divisors(self, coefficient: sympy.Expr) -> list[sympy.Expr]:
        """The data by which `coefficient` divides."""
        return [each.base for each in tidy(coefficient).atoms(sympy.Pow) if each.exp < 0]

    def is_safe(self, coefficient: sympy.Expr) -> bool:
        """Whether `coefficient` divides by nothing that is zero, or could be zero somewhere."""
        divisors = self.divisors(coefficient)
        varies = any(self.meanings[s].varies for each in divisors for s in each.free_symbols)
        return not varies and all(abs(self.typical(each)) > 0 for each in divisors)

    def probe(self, formulas: Sequence[Node], variables: dict[Node, np.ndarray]) -> list:
        """The values of `formulas` with typical data."""
        parts = walk(formulas, lambda node: not node.variables)
        data = [node for node in parts if not node.variables and not node.is_number]
        numbers = {node: as_node(self.typical(self.exact(node))) for node in data}
        return evaluate(substitute(formulas, numbers), variables)


def terms_of(density: Node, data: Data) -> list[Term]:
    """Opens sums, and the data that multiply them. A linear part such as c − c₀ stays whole."""

    def is_term(node: Node) -> bool:
        if node.degree <= 1 or not opens(node) or node.operation == "power":
            return True
        return node.operation == "multiply" and all(each.variables for each in node.operands)

    factors, found = {density: [sympy.S.One]}, []
    for node in reversed(walk([density], is_term)):
        if node not in factors or (factor := tidy(sympy.Add(*factors.pop(node)))) == 0:
            continue
        if is_term(node):
            found.append(Term(factor, node))
            continue
        parts: Sequence[Node] = node.operands
        if node.operation != "add":
            other, part = sorted(node.operands, key=lambda each: bool(each.variables))
            parts, power = [part], -1 if node.operation == "divide" else 1
            factor *= data.exact(other) ** power
        for part in parts:
            factors.setdefault(part, []).append(factor)
    return found[::-1]


def origins_of(terms: Sequence[Term], data: Data) -> dict[Node, sympy.Expr]:
    """For each variable c, the c₀ of a written c − c₀ at which the terms are least.

    A polynomial keeps its digits when it is multiplied out about its wells, wherever those lie.
    """
    ring = Ring(set().union(*(term.formula.variables for term in terms)), data)
    nonlinear = [term for term in terms if term.formula.degree > 2]
    quadratic = [term for term in terms if term.formula.degree == 2]
    origins: dict[Node, sympy.Expr] = {}
    for group, in_functions in ((nonlinear, False), (quadratic, False), (nonlinear, True)):
        lines: dict[Node, list[Node]] = {}
        for line in _lines(group, in_functions):
            for leaf in line.variables - origins.keys():
                lines.setdefault(leaf, []).append(line)
        # A line in one variable comes first, as a line in several needs the others' origins.
        start = dict(origins)
        for leaf in jets(lines):
            alone = [line for line in lines[leaf] if len(line.variables) == 1]
            if found := _centres(alone, leaf, {}, ring, data):
                start[leaf] = found[0]
        for leaf in sorted(jets(lines), key=start.__contains__):
            found = _centres(lines[leaf], leaf, start, ring, data)
            if len(found) > 1 and not in_functions:
                found = _least(group, leaf, found, start, data)
            if found:
                origins[leaf] = start[leaf] = found[(len(found) - 1) // 2]
    return origins


def _lines(terms: Sequence[Term], in_functions: bool) -> list[Node]:
    """The parts that are linear in the variables, with those in one variable that they hold."""

    def is_leaf(node: Node) -> bool:
        is_single = node.degree == 1 and len(node.variables) == 1
        return is_single or not (node.variables if in_functions else opens(node))

    nodes = walk([term.formula for term in terms], is_leaf)
    outermost = {x for node in nodes if node.degree > 1 for x in node.operands}
    # In a − b − c₀, the parts a and b say nothing of where their fields lie.
    return [
        node
        for node in nodes
        if node.degree == 1
        and (node in outermost or (len(node.variables) == 1 and _has_offset(node)))
    ]


def _has_offset(line: Node) -> bool:
    parts = walk([line], lambda node: not node.variables)
    return any(
        not x.variables
        for node in parts
        if node.variables and node.operation == "add"
        for x in node.operands
    )


def _centres(
    lines: Sequence[Node], leaf: Node, others: dict[Node, sympy.Expr], ring: Ring, data: Data
) -> list[sympy.Expr]:
    """The values of `leaf` at which the lines vanish, the lowest first."""
    centres, zero = dict[sympy.Expr, None](), sympy.S.Zero
    for node in lines:
        line = ring.expand(node)
        if (slope := line.get(ring.monomial(leaf))) is None:
            continue
        known = (
            line.get(ring.monomial(x), zero) * others.get(x, zero) for x in node.variables - {leaf}
        )
        centre = tidy(-(line.get((), zero) + sum(known)) / slope)
        if centre.is_Number:
            # Rounded here, so that the coefficients belong to the origin that is used.
            centre = data.exact(as_node(float(centre)))
        elif data.divisors(centre):
            centre = data.exact(select(data.formula(slope) ** 2, data.formula(centre), ZERO))
        if np.isfinite(data.typical(centre)):
            centres[centre] = None
    return sorted(centres, key=data.typical)


def _least(
    terms: Sequence[Term],
    leaf: Node,
    centres: list[sympy.Expr],
    others: dict[Node, sympy.Expr],
    data: Data,
) -> list[sympy.Expr]:
    """Those of `centres` at which the terms with `leaf` are least."""
    terms = [term for term in terms if leaf in term.formula.variables]
    present = set().union(*(term.formula.variables for term in terms))
    at = {v: np.full(len(centres), data.typical(others.get(v, sympy.S.Zero))) for v in present}
    at[leaf] = np.array(list(map(data.typical, centres)))
    values = np.broadcast_arrays(*data.probe([term.formula for term in terms], at), at[leaf])[:-1]
    with np.errstate(all="ignore"):
        sizes = np.abs([[data.typical(term.factor)] for term in terms] * np.array(values))
        costs = np.nan_to_num(np.nansum(sizes, axis=0), posinf=1e300)
        limit = costs.min() * (1 + 1e-6) + 1e-28 * costs.max()
    return [centre for centre, cost in zip(centres, costs, strict=True) if cost <= limit]
