"""The time schemes, as tables of weights, each with the energy that its theorem bounds.

All solve δ/τ' = −MGμ with μ = e'(φ* + θδ) + Σ 2wDᵀ(q* + θDδ), for δ = φⁿ⁺¹ − φ*.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate
from math import prod
from typing import NamedTuple

from fem_eop.stepping.laws import OneLevel, Original, TwoLevels

# Those among which "auto" chooses.
LOWEST_ORDER, HIGHEST_ORDER = 2, 5


class Weights(NamedTuple):
    """τ', and the weights of the levels in φ* and in the extrapolated φ̄, the latest first."""

    tau: float
    start: Sequence[float]
    ahead: Sequence[float]


def extrapolation(ahead: float, spans: Sequence[float]) -> list[float]:
    """The levels' weights in the polynomial through them, at the time `ahead` of the latest."""
    ages = [0.0, *accumulate(spans)]
    return [
        prod((ahead + other) / (other - age) for j, other in enumerate(ages) if j != i)
        for i, age in enumerate(ages)
    ]


def backward_differences(order: int, dt: float, spans: Sequence[float]) -> Weights:
    """BDF of this order, or of the highest that the history allows, for steps of any lengths."""
    spans = spans[: order - 1]
    distances, ahead = list(accumulate([dt, *spans])), extrapolation(dt, spans)
    tau = 1 / sum(1 / distance for distance in distances) if spans else dt
    return Weights(tau, [tau * w / d for w, d in zip(ahead, distances, strict=True)], ahead)


def crank_nicolson(dt: float, spans: Sequence[float]) -> Weights:
    return Weights(dt, [1.0], extrapolation(dt / 2, spans[:1]))


@dataclass(frozen=True)
class Scheme:
    """A scheme.

    Attributes:
        weights: For the length of the step, and those of the earlier ones.
        depth: How many levels enter q*.
        error_constant: At the step τ, a rate λ is off by this share times (λτ)^`order`.
    """

    order: int
    theta: float
    weights: Callable[[float, Sequence[float]], Weights]
    depth: int
    law: OneLevel | TwoLevels
    error_constant: float

    @property
    def is_auto(self) -> bool:
        """Whether it is one of a family of orders, which take q* from Q's tangent at φ̄."""
        return isinstance(self.law, Original)

    @property
    def kept(self) -> int:
        """How many levels a state needs.

        One more than the order serves the error estimate. Another stands in for the level of a
        sliver of a step, or judges the next higher order.
        """
        return max(self.order, 2) + 2


@cache
def auto(order: int) -> Scheme:
    """One of the family."""
    weights = partial(backward_differences, order)
    return Scheme(order, 1.0, weights, 1, Original(), error_constant=1 / (order + 1))


SCHEMES = {
    "bdf1": Scheme(1, 1.0, partial(backward_differences, 1), 1, OneLevel(), error_constant=1 / 2),
    "bdf2": Scheme(2, 1.0, partial(backward_differences, 2), 2, TwoLevels(), error_constant=1 / 3),
    "cn": Scheme(2, 0.5, crank_nicolson, 1, OneLevel(), error_constant=1 / 12),
    "auto": auto(LOWEST_ORDER),
}
