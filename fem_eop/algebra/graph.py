"""A formula as a graph of elementary operations, in the order in which it was written.

Nothing is multiplied out or rearranged, so its rounding errors are the user's own. Equal parts are
one node, and no walk is recursive, so the cost follows the size of a formula and not its depth.
"""

import functools
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import special


def _gated(gate: Any, factor: Any) -> Any:
    product = gate * factor
    return np.where(gate == 0, 0.0, product) if np.isnan(np.sum(product)) else product


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "multiply": np.multiply,
    "divide": np.divide,
    "power": np.power,
    "select": lambda test, true, false: np.where(test > 0, true, false),
    "gated": _gated,
    # A function that has no operation here. Its values come as a datum, before its arguments.
    "given": lambda values, *arguments: values,
    "abs": np.abs,
    "sign": np.sign,
    "erf": special.erf,
    **{name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "tan", "asin", "acos")},
    **{name: getattr(np, name) for name in ("atan", "atan2", "sinh", "cosh", "tanh")},
}


class Node:
    """An operation on `operands`, or a leaf: a number, a variable or a datum, with its `value`.

    Attributes:
        variables: The variables on which it depends.
        degree: As a polynomial in those, by its form. Infinite if it is no polynomial.
        varies: Whether it holds a datum that varies in space.
    """

    __slots__ = ("__weakref__", "degree", "operands", "operation", "value", "variables", "varies")
    operation: str
    operands: tuple["Node", ...]
    value: Any
    variables: frozenset["Node"]
    degree: float
    varies: bool

    @property
    def is_number(self) -> bool:
        return self.operation == "number"

    def __add__(self, other: "Node | float") -> "Node":
        return add([self, as_node(other)])

    def __radd__(self, other: float) -> "Node":
        return as_node(other) + self

    def __sub__(self, other: "Node | float") -> "Node":
        return self + -as_node(other)

    def __rsub__(self, other: float) -> "Node":
        return -self + other

    def __neg__(self) -> "Node":
        return self * -1

    def __mul__(self, other: "Node | float") -> "Node":
        first, second = self, as_node(other)
        if second.is_number:
            first, second = second, first
        if first is ZERO or first is ONE:
            return second if first is ONE else ZERO
        return first**2 if first is second else apply("multiply", first, second)

    __rmul__ = __mul__

    def __truediv__(self, other: "Node | float") -> "Node":
        divisor = as_node(other)
        return self if divisor is ONE or self is ZERO else apply("divide", self, divisor)

    def __rtruediv__(self, other: float) -> "Node":
        return as_node(other) / self

    def __pow__(self, other: "Node | float") -> "Node":
        exponent = as_node(other)
        if exponent is ZERO or exponent is ONE:
            return self if exponent is ONE else ONE
        is_root = self.operation == "power" and self.operands[1] is HALF
        if is_root and exponent.is_number and exponent.value % 2 == 0:
            return self.operands[0] ** (exponent.value / 2)
        return apply("power", self, exponent)


_NODES: WeakValueDictionary[tuple, Node] = WeakValueDictionary()
_NONE: frozenset[Node] = frozenset()


def _node(operation: str, operands: tuple[Node, ...] = (), value: Any = None) -> Node:
    key = (operation, value, *map(id, operands))
    if (node := _NODES.get(key)) is None:
        node = Node()
        node.operation, node.operands, node.value = operation, operands, value
        node.varies = operation == "varying" or any(each.varies for each in operands)
        sets = [each.variables for each in operands]
        largest = max(sets, key=len, default=_NONE)
        node.variables = largest if all(s <= largest for s in sets) else largest.union(*sets)
        node.degree = _degree(operation, operands) if node.variables else 0
        _NODES[key] = node
    return node


def _degree(operation: str, operands: Sequence[Node]) -> float:
    first, last = operands[0], operands[-1]
    if operation == "add":
        return max(each.degree for each in operands)
    if operation == "multiply" or (operation == "divide" and not last.variables):
        return first.degree + last.degree
    is_whole = operation == "power" and last.is_number and last.value > 0 and last.value % 1 == 0
    return first.degree * last.value if is_whole else math.inf


def as_node(value: Node | float) -> Node:
    """A node as it is, or a number as a node."""
    return value if isinstance(value, Node) else _node("number", value=float(value) + 0.0)


ZERO, HALF, ONE = map(as_node, (0, 0.5, 1))


def datum(name: Hashable, *, varies: bool) -> Node:
    """A leaf whose value is given from outside, and by which nothing is differentiated."""
    return _node("varying" if varies else "uniform", value=name)


@functools.cache
def variable(name: Hashable) -> Node:
    """A leaf by which formulas can be differentiated."""
    node = _node("variable", value=name)
    node.variables, node.degree = frozenset([node]), 1
    return node


def apply(operation: str, *operands: Node) -> Node:
    """One of `OPERATIONS`. On numbers it is carried out at once."""
    if all(each.is_number for each in operands):
        with np.errstate(all="ignore"):
            return as_node(OPERATIONS[operation](*(np.float64(each.value) for each in operands)))
    return _node(operation, operands)


def add(terms: Iterable[Node]) -> Node:
    """The sum, from left to right."""
    kept = tuple(term for term in terms if term is not ZERO)
    if all(term.is_number for term in kept):
        return as_node(sum(term.value for term in kept))
    return kept[0] if len(kept) == 1 else _node("add", kept)


def select(test: Node, true: Node, false: Node) -> Node:
    """`true` where `test` is positive, and `false` elsewhere."""
    if true is false or test.is_number:
        return true if true is false or test.value > 0 else false
    return _node("select", (test, true, false))


def gated(gate: Node, factor: Node) -> Node:
    """The product, but 0 wherever `gate` is, even if `factor` is infinite there."""
    return gate * factor if gate.is_number or factor.is_number else _node("gated", (gate, factor))


def _factors(formula: Node) -> Iterator[tuple[Node, float]]:
    stack = [(formula, 1.0)]
    while stack:
        node, power = stack.pop()
        operation = node.operation if node.variables else "datum"
        last = node.operands[-1] if node.operands else node
        if operation in ("multiply", "divide"):
            stack += [(last, -power if operation == "divide" else power), (node.operands[0], power)]
        elif operation == "power" and last.is_number and last.value % 1 == 0:
            stack.append((node.operands[0], power * last.value))
        elif operation == "power" and last is HALF and power % 2 == 0:
            stack.append((node.operands[0], power / 2))
        else:
            yield node, power


def factors(formula: Node) -> dict[Node, float]:
    """The power of each factor, through products, quotients and whole powers. Data stay whole."""
    powers: dict[Node, float] = {}
    for node, power in _factors(formula):
        powers[node] = powers.get(node, 0) + power
    return powers


def cancelled(formula: Node) -> Node:
    """A product without the divisors that it also has as factors, as c³/c has. They may be 0."""
    if formula.degree < math.inf:
        return formula
    signs = {(node, power > 0) for node, power in _factors(formula) if node.variables}
    if len(signs) == len({node for node, _ in signs}):
        return formula
    return functools.reduce(Node.__mul__, (x**power for x, power in factors(formula).items()))


def walk(roots: Iterable[Node], is_leaf: Callable[[Node], object] | None = None) -> list[Node]:
    """The nodes of `roots`, each once and after its operands, without entering `is_leaf` nodes."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if node.operands and not (is_leaf and is_leaf(node)):
                stack += [(each, False) for each in reversed(node.operands)]
    return order


def degree_in(formula: Node, variables: Collection[Node]) -> float:
    """As a polynomial in some of its variables, by its form."""
    degrees: dict[Node, float] = {}
    for node in walk([formula], lambda each: each.variables.isdisjoint(variables)):
        if node in variables or node.variables.isdisjoint(variables):
            degrees[node] = node in variables
            continue
        parts, last = [degrees[each] for each in node.operands], node.operands[-1]
        if node.operation == "add" or (node.operation == "select" and not parts[0]):
            degrees[node] = max(parts)
        elif node.operation == "multiply" or (node.operation == "divide" and not parts[1]):
            degrees[node] = sum(parts)
        elif node.operation == "power" and last.is_number and last.value == 2:
            degrees[node] = 2 * parts[0]
        else:
            degrees[node] = math.inf
    return degrees[formula]


def substitute(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """`roots` with some of their nodes replaced."""
    new: dict[Node, Node] = {}
    for node in walk(roots, replacements.__contains__):
        if node in replacements or not node.operands:
            new[node] = replacements.get(node, node)
        else:
            new[node] = _rebuilt(node.operation, [new[each] for each in node.operands])
    return [new[root] for root in roots]


def _rebuilt(operation: str, operands: list[Node]) -> Node:
    if operation == "add":
        return add(operands)
    if operation == "multiply":
        return operands[0] * operands[1]
    if operation == "divide" and operands[1].variables:
        return operands[0] / operands[1]
    return select(*operands) if operation == "select" else apply(operation, *operands)
