"""The split of an energy density into e + Σ wQ² + constant.

The density is multiplied out only to decide on the split. Each part is then put together again
from the user's own terms, so that it is evaluated as accurately as they wrote it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import filterfalse

import numpy as np
import sympy

from fem_eop.algebra.graph import ONE, Node, add
from fem_eop.algebra.polynomials import (
    Monomial,
    Polynomial,
    Ring,
    ordered,
    scaled,
    subtract,
    tidy,
    total,
)
from fem_eop.flow.derivative import MINUS_LAPLACIAN, SLOPES, VALUE
from fem_eop.flow.squares import Squares, has_derivatives, is_convex, partition
from fem_eop.flow.symbols import Symbols, jet, jets
from fem_eop.flow.terms import Data, Term, origins_of, terms_of

# The second derivatives that are not 0, for each pair of variables in both orders.
type Hessian = dict[tuple[Node, Node], Node]

# Beyond this degree a polynomial is a fit, whose lowest terms say nothing about its shape.
_FITTED = 12


@dataclass(frozen=True)
class Auxiliary:
    """A term wQ². Q is `inner`, or √(`inner` + C₀) with an automatic C₀ if `is_root`.

    Attributes:
        origins: For a root, the value of each variable about which its wells lie, if not 0.
    """

    weight: Node
    inner: Node
    is_root: bool = False
    origins: dict[Node, Node] = field(default_factory=dict)


@dataclass(frozen=True)
class Split:
    """The density is s + `unsplit`, and also s + `local` + Σ w(Q² − C₀).

    Attributes:
        density: As the user wrote it.
        stiff: The Hessian of s, the part of e that is a quadratic form in the fields' gradients.
        local: The rest of e, and the constant.
        origins: About where the wells lie, in each variable.
        divisors: The Constants by which a Q divides, with their values when it was chosen.
        quadratic: e multiplied out, and `constant` the constant. Both are only for reading.
    """

    density: Node
    stiff: Hessian
    unsplit: Node
    local: Node
    local_hessian: Hessian
    auxiliaries: tuple[Auxiliary, ...]
    origins: dict[Node, float]
    divisors: dict[Node, float]
    quadratic: Node
    constant: Node

    @property
    def formulas(self) -> list[Node]:
        """Formulas that between them hold every variable of the split."""
        inners = (auxiliary.inner for auxiliary in self.auxiliaries)
        return [self.unsplit, self.local, *inners, *(first for first, _ in self.stiff)]


def split(density: Node, symbols: Symbols, given: Sequence[Auxiliary] = ()) -> Split:
    """Take out the `given` auxiliaries, then exact squares, and put the rest under roots."""
    splitter = _Splitter(density, given, Data(symbols))
    floor = splitter.convexity_floor()
    subtract(splitter.rest, floor)
    found = [*splitter.take_squares(), *splitter.take_roots()]
    subtract(splitter.rest, scaled(-sympy.S.One, floor))
    return splitter.result(density, (*given, *found))


class _Splitter:
    """Moves terms from the polynomial `rest` into auxiliaries, until it is quadratic."""

    def __init__(self, density: Node, given: Sequence[Auxiliary], data: Data) -> None:
        self._data, self._terms = data, terms_of(density, data)
        self._low = [term for term in self._terms if term.formula.degree <= 2]
        self._divisors: list[sympy.Expr] = []
        removed = terms_of(add(each.inner**2 * each.weight for each in given), data)
        self._origins = origins_of([*self._terms, *removed], data)
        variables = jets(term.formula for term in (*self._terms, *removed))
        self._ring = Ring(variables, data, self._origins)
        taken = self._expanded(removed)
        self.rest, self._in_squares = subtract(self._expanded(self._terms), taken), set(taken)

    def convexity_floor(self) -> Polynomial:
        """What e must keep of φ², so that aω² − b|∇φ|² becomes a square in ω and φ."""
        ring, typical, floor = self._ring, self._data.typical, {}
        for omega in [each for each in ring.variables if each.value.derivative is MINUS_LAPLACIAN]:
            value, slope = (jet(omega.value.field, kind) for kind in (VALUE, SLOPES[0]))
            if value in ring.variables and slope in ring.variables:
                a, b = (self.rest.get(ring.monomial(x, x), sympy.S.Zero) for x in (omega, slope))
                if typical(a) > 0 > typical(b) and self._data.is_safe(b**2 / a):
                    floor[ring.monomial(value, value)] = tidy(b**2 / (4 * a))
        return floor

    def take_squares(self) -> list[Auxiliary]:
        squares = Squares(self._ring, self._data, self._terms, self.rest)
        found = squares.take()
        self.rest, self._divisors = squares.rest, squares.divisors
        self._in_squares.update(*(each.monomials for each in found))
        return [Auxiliary(each.weight, each.inner) for each in found]

    def take_roots(self) -> list[Auxiliary]:
        """One root for the terms in the values alone, and one for those with derivatives."""
        ring, found = self._ring, []
        monomials = {t: ring.nonlinear(ring.expand(t.formula)).keys() for t in self._terms}
        kinds = {t: {has_derivatives(ring, m) for m in each} for t, each in monomials.items()}
        # A fit is not multiplied out to be shared between two roots.
        is_one = any(len(kinds[t]) > 1 and self._is_fit(each) for t, each in monomials.items())
        for part in partition(
            ring.nonlinear(self.rest), lambda m: is_one or has_derivatives(ring, m)
        ):
            terms = [
                term
                for term, each in monomials.items()
                if (is_one or len(kinds[term]) == 1)
                and not each.isdisjoint(part)
                and (each.isdisjoint(self._in_squares) or self._is_fit(each))
            ]
            variables = ring.support(part)
            part |= {m: self.rest[m] for m in self._low_terms(part) if m in self.rest}
            subtract(self.rest, part)
            terms += self._take_quadratic_terms(part)
            density = self._written(terms) + ring.formula(self._left(part, terms))
            sign = -ONE if self._falls_everywhere(density, variables) else ONE
            origins = {
                x: self._data.formula(self._origins[x]) for x in variables if x in self._origins
            }
            found.append(Auxiliary(sign, density * sign, is_root=True, origins=origins))
        return found

    def _take_quadratic_terms(self, part: Polynomial) -> list[Term]:
        """The user's quadratic terms that have gone under the root of `part` whole."""
        expand = self._ring.expand
        taken = [
            t
            for t in self._low
            if t.formula.degree == 2 and expand(t.formula).keys() <= part.keys()
        ]
        self._low = list(filterfalse(set(taken).__contains__, self._low))
        return taken

    def result(self, density: Node, auxiliaries: tuple[Auxiliary, ...]) -> Split:
        ring, rest, low = self._ring, self.rest, self._low
        stiff = [t for t in low if all(map(self._is_stiff, ring.expand(t.formula)))]
        if all(not monomial or self._is_stiff(monomial) for monomial in rest):
            # The auxiliaries have taken all the others, which would only cancel.
            low = stiff
        left = self._left(rest, low)
        moved = {monomial: left.pop(monomial) for monomial in list(filter(self._is_stiff, left))}
        form, is_stiff = total([self._expanded(stiff), moved]), set(stiff).__contains__
        return Split(
            density=density,
            stiff=self._hessian(form),
            unsplit=self._written(filterfalse(is_stiff, self._terms)) - ring.formula(moved),
            local=self._written(filterfalse(is_stiff, low)) + ring.formula(left),
            local_hessian=self._hessian(subtract(dict(rest), form)),
            auxiliaries=auxiliaries,
            origins={x: self._data.typical(origin) for x, origin in self._origins.items()},
            divisors={self._data.formula(d): self._data.typical(d) for d in self._divisors},
            quadratic=ring.formula({m: c for m, c in rest.items() if m}),
            constant=ring.formula({m: c for m, c in rest.items() if not m}),
        )

    def _hessian(self, polynomial: Polynomial) -> Hessian:
        result = {}
        for monomial in [m for m in ordered(polynomial) if self._ring.degree(m) == 2]:
            first, second = (self._ring.support([monomial]) * 2)[:2]
            entry = self._data.formula(polynomial[monomial] * (1 + (first is second)))
            result[first, second] = result[second, first] = entry
        return result

    def _low_terms(self, part: Polynomial) -> list[Monomial]:
        """The terms that go under a root with `part`: the concave ones, and all of a fit's."""
        ring, variables, result = self._ring, self._ring.support(part), []
        values = [x for x in variables if x.value.derivative is VALUE]
        slopes = [x for x in variables if x.value.derivative.is_slope]
        for alike in (values, slopes):
            is_fit = alike is values and self._is_fit(part)
            if is_fit or not is_convex(ring, self._data, self.rest, alike):
                result += [ring.monomial(a, b) for a in alike for b in alike]
            if is_fit:
                result += [(), *map(ring.monomial, alike)]
        return result

    def _is_fit(self, monomials: Iterable[Monomial]) -> bool:
        return any(self._ring.degree(monomial, 0) > _FITTED for monomial in monomials)

    def _is_stiff(self, monomial: Monomial) -> bool:
        variables = self._ring.support([monomial])
        is_slope = all(
            x.value.derivative.is_slope and self._origins.get(x, 0) == 0 for x in variables
        )
        return is_slope and self._ring.degree(monomial) == 2

    def _expanded(self, terms: Sequence[Term]) -> Polynomial:
        return total([scaled(term.factor, self._ring.expand(term.formula)) for term in terms])

    def _written(self, terms: Iterable[Term]) -> Node:
        return add(term.formula * self._data.formula(term.factor) for term in terms)

    def _left(self, polynomial: Polynomial, terms: Sequence[Term]) -> Polynomial:
        """What `polynomial` has beyond `terms`."""
        return subtract(dict(polynomial), self._expanded(terms))

    def _falls_everywhere(self, density: Node, variables: Sequence[Node]) -> bool:
        """Whether `density` runs to −∞ along every axis, so that its negative has a root."""
        axes = np.concatenate([np.eye(len(variables)), -np.eye(len(variables))])
        points = np.multiply.outer(axes.T, np.geomspace(1e6, 1e60, 10))
        at = dict.fromkeys(density.variables, 0 * points[0])
        at.update(zip(variables, points, strict=True))
        values = np.broadcast_to(self._data.probe([density], at)[0], points[0].shape)
        near, far = values[:, :-1], values[:, 1:]
        with np.errstate(over="ignore"):
            has_overflowed = np.isnan(far) | np.isneginf(far)
            return bool(np.all(near[:, 0] < 0) and np.all((far < 1.05 * near) | has_overflowed))
