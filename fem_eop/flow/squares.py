"""Finds the exact squares among the terms of an energy density."""

import functools
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import sympy

from fem_eop.algebra.graph import ONE, ZERO, Node, factors, select
from fem_eop.algebra.polynomials import (
    Monomial,
    Polynomial,
    Ring,
    ordered,
    product,
    scaled,
    subtract,
    tidy,
)
from fem_eop.flow.derivative import VALUE
from fem_eop.flow.terms import Data, Term

# A square is no use if a coefficient comes out of it as the difference of so much larger ones.
_MOST_CANCELLATION = 1e6
# Multiplied out, a Q of a higher degree might lose digits that the user's form keeps.
_HIGHEST_DEGREE = 4


class Found(NamedTuple):
    """The square `weight`·`inner`², and the monomials that it has taken."""

    weight: Node
    inner: Node
    monomials: Polynomial


class Squares:
    """Moves terms from the polynomial `rest` into squares."""

    def __init__(self, ring: Ring, data: Data, terms: Sequence[Term], rest: Polynomial) -> None:
        self._ring, self._data, self.rest = ring, data, rest
        self.divisors: list[sympy.Expr] = []
        halves = (_half(term.formula) for term in terms if term.formula.degree > 2)
        self._written: dict[Monomial, list[Node]] = {}
        for half in halves:
            if half is not None and (polynomial := ring.expand(half)):
                self._written.setdefault(ring.leading(polynomial), []).append(half)

    def take(self) -> list[Found]:
        """Take the largest groups of terms that are a square, or a sum of squares."""
        ring, found = self._ring, []
        for group in _connected(ring, ring.nonlinear(self.rest)):
            whole = self._take_all([group])
            found += whole
            for part in [] if whole else partition(group, lambda m: has_derivatives(ring, m)):
                by_jets = partition(part, lambda monomial: ring.support([monomial]))
                found += self._take_all([part]) or self._take_all(by_jets)
        return found

    def _take_all(self, groups: list[Polynomial]) -> list[Found]:
        """Take each group as an exact square, or else none of them."""
        ring, data = self._ring, self._data
        rest, found, divisors = dict(self.rest), [], []
        for group in groups:
            exact = ring.square_root(group) if self._may_be_square(group) else None
            if exact is None or self._cancels(rest, *exact):
                return []
            weight, root = exact
            is_quartic = not ring.nonlinear(root)
            if is_quartic:
                root = self._absorb_concavity(rest, weight, root)
            subtract(rest, scaled(weight, product(root, root)))
            is_usable = all(map(data.is_safe, root.values())) and (
                data.typical(weight) >= 0 or (is_quartic and len(groups) == 1)
            )
            if not is_usable or not (is_quartic or is_convex(ring, data, rest, ring.support(root))):
                return []
            if (inner := self._formula(root)) is None:
                return []
            divisors += sorted({d for c in root.values() for d in data.divisors(c)}, key=str)
            found.append(Found(data.formula(weight), inner, group))
        self.rest = rest
        self.divisors += divisors
        return found

    def _may_be_square(self, group: Polynomial) -> bool:
        """Whether `_formula` could give a Q. The root of a long fit takes long to rule out."""
        top = self._ring.leading(group)
        is_written = tuple((number, power // 2) for number, power in top) in self._written
        return is_written or len(group) == 1 or self._ring.degree(top, 0) <= 2 * _HIGHEST_DEGREE

    def _cancels(self, rest: Polynomial, weight: sympy.Expr, root: Polynomial) -> bool:
        """Whether the square lies far from the origin, as when its leading term is tiny."""
        typical = self._data.typical
        sizes = {monomial: sympy.Float(abs(typical(c))) for monomial, c in root.items()}
        return any(
            abs(typical(weight)) * float(size) > _MOST_CANCELLATION * abs(typical(rest[m])) > 0
            for m, size in product(sizes, sizes).items()
            if m in rest and self._ring.degree(m) >= 2
        )

    def _formula(self, root: Polynomial) -> Node | None:
        """Q as the user wrote it, if they did."""
        ring, data, top = self._ring, self._data, self._ring.leading(root)
        is_accurate = len(root) == 1 or max(ring.degree(m, 0) for m in root) <= _HIGHEST_DEGREE
        for half in self._written.get(top, ()) if len(root) > 1 else ():
            polynomial = ring.expand(half)
            scale = 1 / polynomial[top]
            left = subtract(dict(root), scaled(scale, polynomial))
            # A Constant in a divisor may yet become 0.
            is_safe = data.is_safe(scale) and not (is_accurate and data.divisors(scale))
            if left.keys() <= {()} and is_safe:
                return half * data.formula(scale) + ring.formula(left)
        return ring.formula(root) if is_accurate else None

    def _absorb_concavity(
        self, rest: Polynomial, weight: sympy.Expr, root: Polynomial
    ) -> Polynomial:
        """Choose the constant in a quadratic Q, which is free, so that e is not concave."""
        ring, data, zero = self._ring, self._data, sympy.S.Zero
        pairs = [(ring.monomial(jet), ring.monomial(jet, jet)) for jet in ring.support(root)]
        pairs = [(linear, square) for linear, square in pairs if square in root]
        if not pairs:
            return root
        vertex = tidy(sum(root.get(line, zero) ** 2 / (4 * root[square]) for line, square in pairs))
        level = root | {(): vertex}
        taken = scaled(weight, product(level, level))
        left = subtract({square: rest[square] for _, square in pairs if square in rest}, taken)
        shares = [tidy(left.get(square, zero) / root[square]) for _, square in pairs]
        share = min(shares) if all(s.is_number for s in shares) else shares[0]
        shift = tidy(share / (2 * weight))
        if shift.is_number:
            shift = shift if bool(data.typical(weight) < 0) == bool(shift > 0) else zero
        elif data.is_safe(shift):
            # Coefficients decide as the run goes: a convex share in Q would be explicit, and stiff.
            if_concave = select(data.formula(weight) ** 2, data.formula(shift), ZERO)
            shift = data.exact(select(data.formula(share), ZERO, if_concave))
        return root | {(): tidy(vertex + shift)}


def has_derivatives(ring: Ring, monomial: Monomial) -> bool:
    """Whether `monomial` depends on more than the fields' values."""
    return any(jet.value.derivative is not VALUE for jet in ring.support([monomial]))


def is_convex(ring: Ring, data: Data, polynomial: Polynomial, jets: Sequence[Node]) -> bool:
    """Whether the quadratic terms in `jets` are convex, with typical data."""
    hessian = np.zeros((len(jets), len(jets)))
    for j, i in combinations_with_replacement(range(len(jets)), 2):
        if (monomial := ring.monomial(jets[i], jets[j])) in polynomial:
            hessian[i, j] = data.typical(polynomial[monomial]) * (1 + (i == j))
    if not np.isfinite(hessian).all():
        return False
    eigenvalues = np.linalg.eigvalsh(hessian)
    return bool(np.all(eigenvalues >= -1e-12 * np.abs(eigenvalues).sum()))


def partition(polynomial: Polynomial, key: Callable[[Monomial], object]) -> list[Polynomial]:
    """The terms, grouped by `key`."""
    parts: dict[object, Polynomial] = {}
    for monomial in ordered(polynomial):
        parts.setdefault(key(monomial), {})[monomial] = polynomial[monomial]
    return list(parts.values())


def _connected(ring: Ring, polynomial: Polynomial) -> list[Polynomial]:
    """The groups of terms that share no variable with each other, by their last monomials."""
    leaders = {jet: jet for jet in ring.variables}
    for monomial in polynomial:
        joined = {leaders[jet] for jet in ring.support([monomial])}
        if len(joined) > 1:
            leader = joined.pop()
            leaders = {jet: leader if old in joined else old for jet, old in leaders.items()}
    groups = partition(polynomial, lambda monomial: leaders[ring.support([monomial])[0]])
    by_last = {next(reversed(group)): group for group in groups}
    return [by_last[last] for last in ordered(by_last)]


def _half(formula: Node) -> Node | None:
    """X, if `formula` is written as X² times data."""
    powers = {base: power for base, power in factors(formula).items() if base.variables}
    if any(power % 2 or power <= 0 for power in powers.values()):
        return None
    return functools.reduce(Node.__mul__, (x ** (power / 2) for x, power in powers.items()), ONE)
