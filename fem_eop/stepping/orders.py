"""The order of the next step, for `scheme="auto"`. It takes no step itself."""

from collections.abc import Mapping
from dataclasses import replace

from fem_eop.stepping import controller
from fem_eop.stepping.controller import Candidate
from fem_eop.stepping.schemes import HIGHEST_ORDER, LOWEST_ORDER

# A higher order is less stable, and so must promise steps this much longer.
_GAIN = 1.1


def rivals(order: int, age: int, levels: int) -> list[int]:
    """The orders to compare with that of a step from so many levels, after `age` steps like it.

    Until all its levels have been made by one order, their differences say little of the next.
    """
    lower = [order - 1] * (order > LOWEST_ORDER)
    may_rise = order < HIGHEST_ORDER and age >= order and levels > order + 1
    return lower + [order + 1] * may_rise


def best(step: Candidate, errors: Mapping[int, float], limits: Mapping[int, float]) -> Candidate:
    """`step`, as if it had had the order that allows the longest next one.

    The rivals would have had these `errors`, and all have `limits` on the step. Where any would let
    it grow as fast as it may, the lower wins: it may grow faster.
    """
    order = step.order
    scores = {
        k: min(controller.ideal_factor(error, k), limits[k] / step.dt, controller.GROWTH[2])
        for k, error in {**errors, order: step.error}.items()
    }
    if scores.get(order - 1, 0) >= scores[order]:
        order -= 1
    elif scores.get(order + 1, 0) > _GAIN * scores[order]:
        order += 1
    else:
        return step
    # The step has passed, and must not fail by what another order would have done.
    longest = max(limits[order], step.dt / 2)
    return replace(step, order=order, error=min(errors[order], 1), longest=longest)
