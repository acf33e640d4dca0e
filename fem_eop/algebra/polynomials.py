"""Formulas multiplied out in exact arithmetic, to find the squares in them.

Coefficients are SymPy's rational numbers, or rational functions of the data.
"""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence

import sympy

from fem_eop.algebra.graph import ONE, ZERO, Node, add, as_node, walk

# Pairs of a generator's number and its power, by rising number.
type Monomial = tuple[tuple[int, int], ...]
type Polynomial = dict[Monomial, sympy.Expr]

# What the user's own floating-point arithmetic leaves of a coefficient that should cancel.
_ROUNDING = sympy.Rational(4, 10**15)
# A product with more pairs of terms is left as it is. Quartics are worth more: they hold squares.
_MOST_PAIRS, _MOST_PAIRS_OF_A_QUARTIC = 500, 70_000


class Coefficients:
    """Takes formulas of data to exact coefficients and back. Only products are opened."""

    def __init__(self) -> None:
        self.meanings: dict[sympy.Symbol, Node] = {}
        self._exact: dict[Node, sympy.Expr] = {}

    def exact(self, formula: Node) -> sympy.Expr:
        known = self._exact
        for node in walk([formula], lambda each: each in known or not _is_product(each)):
            if node in known:
                continue
            if node.is_number:
                # The shortest decimal, so that (c − 0.3)² expands without rounding.
                known[node] = sympy.Rational(repr(node.value))
            elif _is_product(node):
                first, second = (known[each] for each in node.operands)
                known[node] = first * second if node.operation == "multiply" else first / second
            else:
                known[node] = sympy.Symbol(f"k{len(self.meanings)}")
                self.meanings[known[node]] = node
        return known[formula]

    def joined(self, coefficient: sympy.Expr) -> sympy.Expr:
        """A sum as one datum. Multiplied out, the powers of a small b − a would lose its digits."""
        if not coefficient.is_Add:
            return coefficient
        factor, rest = coefficient.as_content_primitive()
        sign = -1 if rest.could_extract_minus_sign() else 1
        return sign * factor * self.exact(self.formula(sign * rest))

    def formula(self, coefficient: sympy.Expr) -> Node:
        if coefficient.is_Number or coefficient.is_Symbol:
            return self.meanings.get(coefficient) or as_node(float(coefficient))
        parts = [self.formula(each) for each in coefficient.args]
        if coefficient.is_Pow:
            return parts[0] ** parts[1]
        return add(parts) if coefficient.is_Add else functools.reduce(Node.__mul__, parts)


def _is_product(node: Node) -> bool:
    return node.operation in ("multiply", "divide")


class Ring:
    """Polynomials in each variable's distance from its origin, and in other functions of them."""

    def __init__(
        self,
        variables: Iterable[Node],
        coefficients: Coefficients,
        origins: Mapping[Node, sympy.Expr] | None = None,
    ) -> None:
        self.variables = sorted(variables, key=lambda node: node.value)
        self.coefficients, self._is_shifted = coefficients, any((origins or {}).values())
        self._numbers = {node: number for number, node in enumerate(self.variables)}
        self._generators: list[Node] = []
        self._known: dict[Node, Polynomial] = {}
        self._grades: dict[Monomial, tuple[int, Monomial]] = {}
        for node in self.variables:
            origin = (origins or {}).get(node, sympy.S.Zero)
            self._generators.append(node + coefficients.formula(-origin))
            self._known[node] = total([{self.monomial(node): sympy.S.One}, {(): origin}])

    @property
    def functions(self) -> list[Node]:
        """The parts that were not multiplied out, and so count as further unknowns."""
        return self._generators[len(self.variables) :]

    def expand(self, formula: Node) -> Polynomial:
        """The coefficient of each monomial."""
        known = self._known
        for node in walk([formula], lambda each: each in known or not opens(each)):
            if node not in known:
                known[node] = self._expanded(node)
        return known[formula]

    def formula(self, polynomial: Polynomial) -> Node:
        """The inverse of `expand`."""
        return add(
            self._product(monomial) * self.coefficients.formula(polynomial[monomial])
            for monomial in ordered(polynomial)
        )

    def monomial(self, *variables: Node) -> Monomial:
        """The product of `variables`."""
        return functools.reduce(_times, (((self._numbers[v], 1),) for v in variables), ())

    def degree(self, monomial: Monomial, of_functions: int = 3) -> int:
        """The total degree. By default any other function counts as more than quadratic."""
        count = len(self.variables)
        return sum(power * (1 if number < count else of_functions) for number, power in monomial)

    def support(self, monomials: Iterable[Monomial]) -> tuple[Node, ...]:
        """The variables on which `monomials` depend."""
        numbers = {number for monomial in monomials for number, _ in monomial}
        present = set().union(*(self._generators[number].variables for number in numbers))
        return tuple(sorted(present, key=self._numbers.__getitem__))

    def nonlinear(self, polynomial: Polynomial) -> Polynomial:
        """The terms that are more than quadratic."""
        return {m: c for m, c in polynomial.items() if self.degree(m) > 2}

    def leading(self, polynomial: Polynomial) -> Monomial:
        """The first monomial of the highest degree."""
        return max(polynomial, key=self._grade)

    def square_root(self, polynomial: Polynomial) -> tuple[sympy.Expr, Polynomial] | None:
        """w and Q such that `polynomial` − wQ² is at most quadratic, if there are any."""
        top = self.leading(polynomial)
        if any(power % 2 for _, power in top):
            return None
        weight, head = polynomial[top], tuple((number, power // 2) for number, power in top)
        root: Polynomial = {head: sympy.S.One}
        rest = {m: c for m, c in self.nonlinear(polynomial).items() if m != top}
        while rest:
            top = self.leading(rest)
            quotient = _times(top, tuple((number, -power) for number, power in head))
            if any(power < 0 for _, power in quotient) or quotient in root:
                return None
            share = tidy(rest[top] / (2 * weight))
            added = product({quotient: 2 * weight * share}, root | {quotient: share / 2})
            subtract(rest, self.nonlinear(added))
            root[quotient] = share
        return weight, root

    def _grade(self, monomial: Monomial) -> tuple[int, Monomial]:
        if monomial not in self._grades:
            self._grades[monomial] = self.degree(monomial), _rank(monomial)
        return self._grades[monomial]

    def _product(self, monomial: Monomial) -> Node:
        factors = (self._generators[number] ** power for number, power in monomial)
        return functools.reduce(Node.__mul__, factors, ONE)

    def _expanded(self, node: Node) -> Polynomial:
        if not node.variables:
            return {} if node is ZERO else {(): self.coefficients.exact(node)}
        if opens(node) and (polynomial := self._opened(node)) is not None:
            if self._is_shifted and node.degree == 1 and () in polynomial:
                polynomial[()] = self.coefficients.joined(polynomial[()])
            return polynomial
        self._generators.append(node)
        return {((len(self._generators) - 1, 1),): sympy.S.One}

    def _opened(self, node: Node) -> Polynomial | None:
        parts = [self._known[operand] for operand in node.operands]
        if node.operation == "add":
            return total(parts)
        if node.operation == "divide":
            return product(parts[0], {(): 1 / parts[1][()]})
        count = int(node.operands[1].value) if node.operation == "power" else 2
        if count > _MOST_PAIRS:
            return None
        most = _MOST_PAIRS_OF_A_QUARTIC if node.degree <= 4 else _MOST_PAIRS
        result, factor = parts[0], parts[node.operation != "power"]
        for _ in range(count - 1):
            lengths = len(result), len(factor)
            if node.degree > 2 and min(lengths) > 1 and lengths[0] * lengths[1] > most:
                return None
            result = product(result, factor)
        return result


def opens(node: Node) -> bool:
    """Whether `node` is a polynomial in its operands, and they have variables."""
    if not node.variables or not node.operands:
        return False
    last = node.operands[-1]
    if node.operation == "power":
        return last.is_number and last.value > 0 and last.value % 1 == 0
    return node.operation in ("add", "multiply") or (_is_product(node) and not last.variables)


def tidy(coefficient: sympy.Expr) -> sympy.Expr:
    """A coefficient in which 0 is plain to see. Only a sum in a divisor needs the slow `cancel`."""
    terms = []
    for term in sympy.Add.make_args(coefficient):
        factors = sympy.Mul.make_args(term)
        if any(each.is_Pow and not each.base.is_Atom for each in factors):
            return sympy.cancel(coefficient)
        if any(each.is_Add for each in factors):
            choices = itertools.product(*map(sympy.Add.make_args, factors))
            term = tidy(sympy.Add(*(sympy.Mul(*choice) for choice in choices)))
        terms.append(term)
    return sympy.Add(*terms)


def ordered(monomials: Iterable[Monomial]) -> list[Monomial]:
    """As in a dictionary, the highest power of the first variable first."""
    return sorted(monomials, key=_rank, reverse=True)


def total(polynomials: Sequence[Polynomial]) -> Polynomial:
    """The exact sum."""
    return _collected(pair for polynomial in polynomials for pair in polynomial.items())


def product(first: Polynomial, second: Polynomial) -> Polynomial:
    return _collected((_times(m, n), a * b) for m, a in first.items() for n, b in second.items())


def scaled(factor: sympy.Expr, polynomial: Polynomial) -> Polynomial:
    return product({(): factor}, polynomial)


def subtract(minuend: Polynomial, subtrahend: Polynomial) -> Polynomial:
    """Subtract in place, and drop the terms that cancel to rounding."""
    for monomial, coefficient in subtrahend.items():
        before = minuend.pop(monomial, sympy.S.Zero)
        difference = tidy(before - coefficient)
        sizes, parts = before.as_coefficients_dict(), difference.as_coefficients_dict().items()
        if any(abs(part) > _ROUNDING * abs(sizes.get(key, 0)) for key, part in parts):
            minuend[monomial] = difference
    return minuend


def _collected(terms: Iterable[tuple[Monomial, sympy.Expr]]) -> Polynomial:
    parts: dict[Monomial, list[sympy.Expr]] = {}
    for monomial, coefficient in terms:
        parts.setdefault(monomial, []).append(coefficient)
    sums = ((monomial, tidy(sympy.Add(*each))) for monomial, each in parts.items())
    return {monomial: coefficient for monomial, coefficient in sums if coefficient != 0}


def _times(first: Monomial, second: Monomial) -> Monomial:
    powers = dict(first)
    for number, power in second:
        powers[number] = powers.get(number, 0) + power
    return tuple(sorted(pair for pair in powers.items() if pair[1]))


def _rank(monomial: Monomial) -> Monomial:
    return tuple((-number, power) for number, power in monomial)
