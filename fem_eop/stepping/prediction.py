"""The fields and their μ at a later time, for a solve of the user's own."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from fem_eop.flow.components import write_rows
from fem_eop.flow.problem import Problem
from fem_eop.native.arrays import combined
from fem_eop.stepping.schemes import extrapolation
from fem_eop.stepping.state import State

# A line through two values is followed for at most this many times their distance. Under CN, the
# first two μ are only half a step apart.
_REACH = 12.0

type Prediction = tuple[np.ndarray, np.ndarray]


class Trail(NamedTuple):
    """Earlier φ and μ, the latest first, and how long ago the scheme had each."""

    phis: Sequence[np.ndarray]
    phi_ages: Sequence[float]
    mus: Sequence[np.ndarray]
    mu_ages: Sequence[float]

    @staticmethod
    def of(state: State, phis: Sequence[np.ndarray]) -> "Trail":
        ages = [0.0, *accumulate(state.spans)]
        return Trail(phis, ages, [state.mu, *state.earlier_mu], state.mu_ages)

    def ahead(self, time: float, order: int) -> Prediction:
        """Well enough to keep a scheme's order."""
        phi = _along(self.phis, self.phi_ages, time, order)
        return phi, _along(self.mus, self.mu_ages, time, order)

    def last(self, order: int) -> Prediction:
        """What the last step was given for its end. With it, the user's data come back exactly."""
        if min(len(self.phis), len(self.mus)) == 1:
            return self.phis[0], self.mus[0]
        earlier = Trail(self.phis[1:], self.phi_ages[1:], self.mus[1:], self.mu_ages[1:])
        return earlier.ahead(0.0, order)


def write_predicted(problem: Problem, prediction: Prediction) -> None:
    """Set the flow's `predicted` and `predicted_mu`."""
    write_rows(problem.predicted, prediction[0])
    problem.components.write_potentials(problem.predicted_mu, prediction[1])


def _along(
    values: Sequence[np.ndarray], ages: Sequence[float], time: float, order: int
) -> np.ndarray:
    """By the polynomial through `order` of the values, none of them too near to the last."""
    kept, spans, last = [values[0]], list[float](), ages[0]
    for earlier, age in zip(values[1:], ages[1:], strict=True):
        if len(kept) < order and time + ages[0] <= _REACH * (age - last):
            kept.append(earlier)
            spans.append(age - last)
            last = age
    return combined(kept, extrapolation(time + ages[0], spans))
