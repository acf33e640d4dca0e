"""An energy density as a sum of the terms that the user wrote, and where their wells lie."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from fem_eop.algebra.graph import ONE, Node, as_node, substitute, walk
from fem_eop.algebra.kernel import Kernel, evaluate
from fem_eop.algebra.polynomials import Coefficients, Ring, opens, tidy
from fem_eop.flow.symbols import Symbols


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

    def is_safe(self, coefficient: sympy.Expr) -> bool:
        """Whether `coefficient` divides by nothing that is zero, or could be zero somewhere."""
        divisors = [each.base for each in tidy(coefficient).atoms(sympy.Pow) if each.exp < 0]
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
        written: dict[Node, dict[sympy.Expr, None]] = {}
        for leaf, centre in _centres(group, ring, data, in_functions):
            if leaf not in origins:
                written.setdefault(leaf, {})[centre] = None
        centres = {leaf: sorted(found, key=data.typical) for leaf, found in written.items()}
        start = origins | {leaf: found[0] for leaf, found in centres.items()}
        for leaf, found in centres.items():
            if len(found) > 1 and not in_functions:
                found = _least(group, leaf, found, start, data)
            origins[leaf] = found[(len(found) - 1) // 2]
    return origins


def _centres(
    terms: Sequence[Term], ring: Ring, data: Data, in_functions: bool
) -> Iterator[tuple[Node, sympy.Expr]]:
    """Where each part that is linear in one variable vanishes."""

    def is_linear(node: Node) -> bool:
        return node.degree == 1 and len(node.variables) == 1

    def is_leaf(node: Node) -> bool:
        return is_linear(node) or not (node.variables if in_functions else opens(node))

    for node in filter(is_linear, walk([term.formula for term in terms], is_leaf)):
        (leaf,), line = node.variables, ring.expand(node)
        if ring.monomial(leaf) in line:
            centre = tidy(-line.get((), sympy.S.Zero) / line[ring.monomial(leaf)])
            if data.is_safe(centre) and np.isfinite(data.typical(centre)):
                # Rounded here, so that the coefficients belong to the origin that is used.
                yield leaf, data.exact(as_node(float(centre))) if centre.is_Number else centre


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
