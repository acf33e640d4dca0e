"""The terms w‖Q‖², and their linearisation, at the quadrature points."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from fem_eop.algebra.calculus import gradient, hessian
from fem_eop.algebra.graph import ZERO
from fem_eop.discrete.space.operators import Entry, Operator, Slot, Term, Values
from fem_eop.discrete.space.pointwise import Pointwise, check_finite
from fem_eop.discrete.space.space import Space
from fem_eop.flow.regions import Region
from fem_eop.flow.split import Auxiliary
from fem_eop.flow.symbols import jets
from fem_eop.native.arrays import triple_product

# In a root's derivative, R + C₀ counts as at least this share of C₀.
LEAST_RADICAND = 1 / 8


class Square:
    """One auxiliary. Q is `inner`, or √(`inner` + C₀) if it `is_root`.

    Attributes:
        weighted: w times the quadrature weights, so that w‖q‖² = Σ weighted · q².
    """

    def __init__(self, space: Space, region: Region, auxiliary: Auxiliary) -> None:
        weight, inner, self.is_root = auxiliary.weight, auxiliary.inner, auxiliary.is_root
        self.auxiliary = auxiliary
        self.points: Any = space.points_for(region, [weight, inner, *auxiliary.origins.values()])
        self.rule = f"{region} {self.points.rule.family.name} {self.points.rule.degree}"
        variables = jets([inner])
        if not variables:
            raise ValueError("An auxiliary's Q does not depend on phi: leave it out.")
        self.slots = [space.slot(jet) for jet in variables]
        self.pairs = list(combinations_with_replacement(range(len(variables)), 2))
        first = gradient(inner)
        second = hessian(first)
        slopes = [first.get(jet, ZERO) for jet in variables]
        curvatures = []
        for a, b in self.pairs:
            bend = second.get(variables[a], {}).get(variables[b], ZERO)
            if not self.is_root:
                bend = slopes[a] * slopes[b] + inner * bend
            curvatures.append(weight * (2 - self.is_root) * bend)
        self._weight = Pointwise(space, self.points, [weight])
        self.inner = Pointwise(space, self.points, [inner])
        # With `inner` first, each of these reads all jets and is NaN outside the energy's domain.
        self.first_order = Pointwise(space, self.points, [inner, *slopes])
        self.second_order = Pointwise(space, self.points, [inner, *slopes, *curvatures])
        self.pointwise = [self._weight, self.inner, self.first_order, self.second_order]

    def update(self) -> None:
        """Take the weight from the data that `pointwise` has read."""
        (self.weight,) = self._weight()
        self.weighted = self.weight * self.points.weights
        check_finite(self.weight)

    def product(self, first: np.ndarray, second: np.ndarray) -> float:
        """This rank's part of w(first, second)."""
        return triple_product(self.weighted, first, second)

    def inner_values(self, u: np.ndarray, samples: dict | None = None) -> np.ndarray:
        """Q, or for a root what stands under it beside C₀."""
        return self.inner(self.inner.sample(u, samples))[0]

    def derivatives(
        self, offset: float, u: np.ndarray, fallback: np.ndarray, with_second: bool, samples: dict
    ) -> tuple[list[Values], list[Values]]:
        """Q's derivative D by each jet, and if asked that of wQ² by each of the `pairs`.

        They are taken at `u`, but at `fallback` wherever `u` leaves the energy's domain.
        """
        function = self.second_order if with_second else self.first_order
        inner, *values = function.in_domain(function.sample(u, samples), fallback)
        _, slopes = self._of_q(offset, inner, values[: len(self.slots)])
        return slopes, list(map(bounded, values[len(self.slots) :]))

    def tangent(
        self,
        offset: float,
        u_bar: np.ndarray,
        fallback: np.ndarray,
        u: np.ndarray,
        samples: tuple[dict, dict],
    ) -> np.ndarray:
        """The value at `u` of Q's tangent, taken where `derivatives` takes D."""
        function = self.first_order
        jets, (inner, *values) = function.admissible(function.sample(u_bar, samples[0]), fallback)
        q, slopes = self._of_q(offset, inner, values)
        for slope, here, there in zip(slopes, jets, function.sample(u, samples[1]), strict=True):
            q = q + slope * (there - here)
        return q

    def _of_q(self, offset: float, inner: Any, slopes: list[Values]) -> tuple[Any, list[Values]]:
        """Q and its slopes, from those of `inner`."""
        slopes = [zero_at_kinks(each, inner) for each in slopes]
        if not self.is_root:
            return inner, slopes
        # Any D keeps the energy law, so an overshoot towards −C₀ may simply be cut off.
        root = np.sqrt(np.maximum(inner + offset, LEAST_RADICAND * offset))
        half_inverse = 0.5 / root
        return root, [slope * half_inverse for slope in slopes]

    def finish(self, inner: np.ndarray, offset: float) -> np.ndarray:
        """Q, from `inner_values`."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(inner + offset) if self.is_root else inner


@dataclass(frozen=True)
class Linearisation:
    """The auxiliaries' share of the μ equation, at one extrapolated field.

    Attributes:
        slopes: For each auxiliary, the derivative D of Q in each of its jets.
        hessian: Σ 2wDᵀD, with the stabiliser.
        stabiliser: s = F″ − 2wDᵀD, which acts on the distance from the extrapolated field. Its
            negative part is kept too: without it, interfaces lag and ring at long steps.
    """

    squares: Sequence[Square]
    slopes: list[list[Values]]
    hessian: Operator
    stabiliser: Operator

    def add_gradient(self, q: Sequence[np.ndarray], dual: np.ndarray) -> None:
        """Add Σ 2wDᵀq to `dual`."""
        for square, slopes, values in zip(self.squares, self.slopes, q, strict=True):
            weighted = square.weighted * values
            weighted *= 2
            for (row, kind), slope in zip(square.slots, slopes, strict=True):
                dual[row] += square.points.test(kind, weighted * slope)

    def advance(self, q: Sequence[np.ndarray], change: np.ndarray) -> list[np.ndarray]:
        """q + Dδ."""
        result = []
        for square, slopes, values in zip(self.squares, self.slopes, q, strict=True):
            for (row, kind), slope in zip(square.slots, slopes, strict=True):
                values = values + slope * square.points.sample(kind, change[row])
            result.append(values)
        return result


def linearise(
    squares: Sequence[Square],
    offsets: Sequence[float],
    extrapolated: np.ndarray,
    latest: np.ndarray,
    stabilise: bool,
) -> Linearisation:
    """Linearise at `extrapolated`, but at `latest` wherever that leaves the energy's domain."""
    all_slopes, samples = [], dict[Any, Any]()
    products: dict[tuple[Any, Slot, Slot], Values] = {}
    curvatures: dict[tuple[Any, Slot, Slot], Values] = {}
    for square, offset in zip(squares, offsets, strict=True):
        slopes, second = square.derivatives(offset, extrapolated, latest, stabilise, samples)
        all_slopes.append(slopes)
        for index, (a, b) in enumerate(square.pairs):
            key = (square.points, square.slots[a], square.slots[b])
            _accumulate(products, key, 2 * square.weight * slopes[a] * slopes[b])
            if stabilise:
                _accumulate(curvatures, key, second[index])
    if not stabilise:
        return Linearisation(squares, all_slopes, symmetric(products), Operator())
    extra = {key: curvatures[key] - products[key] for key in curvatures}
    return Linearisation(squares, all_slopes, symmetric(curvatures), symmetric(extra))


def zero_at_kinks(derivative: Values, value: np.ndarray) -> Values:
    """0 for the 0/0 at a kink, as an anisotropy has where the gradient vanishes."""
    if np.isnan(np.sum(derivative)):
        return np.where(np.isnan(derivative) & np.isfinite(value), 0.0, derivative)
    return derivative


def bounded(curvature: Values) -> Values:
    """0 where the curvature is infinite, as that of |φ|^(4/3) is at 0."""
    if np.isfinite(np.sum(curvature)):
        return curvature
    return np.where(np.isfinite(curvature), curvature, 0.0)


def _accumulate(table: dict, key: Any, value: Values) -> None:
    table[key] = table[key] + value if key in table else value


def symmetric(upper: dict[tuple[Any, Slot, Slot], Values]) -> Operator:
    """The operator with these coefficients on and above its diagonal."""
    entries = []
    for (points, (row, test), (column, trial)), h in upper.items():
        term = Term(points, test, trial, h)
        entries.append(Entry(row, column, term))
        if (row, test) != (column, trial):
            entries.append(Entry(column, row, term.transposed()))
    return Operator(entries)
