"""Derivatives of formulas. At a kink they are the ones that UFL takes."""

import math
from collections.abc import Callable, Iterator

from fem_eop.algebra.graph import HALF, ONE, ZERO, Node, add, apply, gated, select, walk

type Gradient = dict[Node, Node]

# For f(x): its derivative, from x and f.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "abs": lambda x, f: apply("sign", x),
    "sign": lambda x, f: ZERO,
    "exp": lambda x, f: f,
    "log": lambda x, f: 1 / x,
    "sin": lambda x, f: apply("cos", x),
    "cos": lambda x, f: -apply("sin", x),
    "tan": lambda x, f: 1 + f**2,
    "sinh": lambda x, f: apply("cosh", x),
    "cosh": lambda x, f: apply("sinh", x),
    "tanh": lambda x, f: apply("cosh", x) ** -2,
    "asin": lambda x, f: (1 - x**2) ** -0.5,
    "acos": lambda x, f: -((1 - x**2) ** -0.5),
    "atan": lambda x, f: 1 / (1 + x**2),
    "erf": lambda x, f: 2 / math.sqrt(math.pi) * apply("exp", -(x**2)),
}


def gradient(formula: Node) -> Gradient:
    """The derivatives that are not 0, by variable, at a cost in proportion to the formula."""
    parts: dict[Node, list[Node]] = {}
    known: dict[Node, Gradient] = {}
    for node, weight in _adjoints(formula, _has_kink):
        if node.operation == "variable" or _has_kink(node):
            for leaf, slope in _forward(node, known).items():
                parts.setdefault(leaf, []).append(_times(weight, slope))
    return {leaf: total for leaf, terms in parts.items() if (total := add(terms)) is not ZERO}


def hessian(slopes: Gradient) -> dict[Node, Gradient]:
    """The gradient of each of `slopes`."""
    known: dict[Node, Gradient] = {}
    return {leaf: _forward(slope, known) for leaf, slope in slopes.items()}


def derivative(formula: Node, variable: Node) -> Node:
    """One derivative, at a cost in proportion to the parts that hold `variable`."""
    parts = walk([formula], lambda node: variable not in node.variables)
    known: dict[Node, Gradient] = {node: {} for node in parts if variable not in node.variables}
    return _forward(formula, known).get(variable, ZERO)


def sensitivities(formula: Node) -> list[Node]:
    """What the formula would gain if a variable, or a term of a sum, were doubled.

    Their sizes, added up and times the machine's precision, estimate its rounding error.
    """
    result = [formula]
    for node, weight in _adjoints(formula, lambda _: False):
        if node.operation in ("add", "variable"):
            result += [_times(weight, term) for term in node.operands or [node]]
    return result


def _has_kink(node: Node) -> bool:
    """Whether its derivative must be found from within, for 0·∞ and untaken branches to vanish."""
    if node.operation == "power":
        exponent = node.operands[1]
        return not (exponent.is_number and (exponent.value % 1 == 0 or exponent.value > 1))
    return node.operation in ("select", "gated", "atan2")


def _adjoints(formula: Node, is_leaf: Callable[[Node], bool]) -> Iterator[tuple[Node, Node]]:
    """Each node with the formula's derivative by it, from the top down."""
    weights = {formula: [ONE]}
    for node in reversed(walk([formula], lambda each: not each.variables or is_leaf(each))):
        if node.variables and node in weights:
            weight = add(weights.pop(node))
            yield node, weight
            for operand, partial in () if is_leaf(node) else _partials(node):
                weights.setdefault(operand, []).append(_times(weight, partial))


def _forward(formula: Node, known: dict[Node, Gradient]) -> Gradient:
    """The gradient, from the bottom up. `known` keeps those of all parts."""
    for node in walk([formula], lambda each: not each.variables or each in known):
        if node not in known:
            known[node] = _chain_rule(node, known) if node.variables else {}
    return known[formula]


def _chain_rule(node: Node, known: dict[Node, Gradient]) -> Gradient:
    if node.operation == "variable":
        return {node: ONE}
    inner = [known[operand] for operand in node.operands]
    if node.operation == "select":
        test, true, false = node.operands[0], inner[1], inner[2]
        return {v: select(test, true.get(v, ZERO), false.get(v, ZERO)) for v in true | false}
    if node.operation == "atan2":
        (y, x), (dy, dx) = node.operands, inner
        turns = {v: x * dy.get(v, ZERO) - y * dx.get(v, ZERO) for v in dy | dx}
        return {v: gated(turn, 1 / (x**2 + y**2)) for v, turn in turns.items()}
    product = gated if _has_kink(node) else _times
    parts: dict[Node, list[Node]] = {}
    for index, slopes in enumerate(inner):
        partial = _partial(node, index) if slopes else ZERO
        for leaf, slope in slopes.items():
            parts.setdefault(leaf, []).append(product(slope, partial))
    return {leaf: total for leaf, terms in parts.items() if (total := add(terms)) is not ZERO}


def _partials(node: Node) -> list[tuple[Node, Node]]:
    """Each operand that has variables, with the node's derivative by it."""
    return [(x, _partial(node, i)) for i, x in enumerate(node.operands) if x.variables]


def _partial(node: Node, index: int) -> Node:
    first, last = node.operands[0], node.operands[-1]
    match node.operation, index:
        case "add", _:
            return ONE
        case "multiply" | "gated", _:
            return node.operands[1 - index]
        case "divide", 0:
            return 1 / last
        case "divide", _:
            return -node / last
        case "power", 0:
            return HALF / node if last is HALF else _times(last, first ** (last - 1))
        case "power", _:
            return gated(node, apply("log", first))
        case "atan2", _:
            return (-first if index else last) / (first**2 + last**2)
        case "select", _:
            return select(first, ONE if index == 1 else ZERO, ONE if index == 2 else ZERO)
    return _SLOPES[node.operation](first, node)


def _times(first: Node, second: Node) -> Node:
    """The product, with the numbers in front of its factors joined into one."""
    number, rest = 1.0, ONE
    for factor in (first, second):
        if factor.operation == "multiply" and factor.operands[0].is_number:
            number, factor = number * factor.operands[0].value, factor.operands[1]
        if factor.is_number:
            number *= factor.value
        else:
            rest = rest * factor
    return rest * number
