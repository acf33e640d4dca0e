"""The order of the next step, for `scheme="auto"`. It takes no step itself."""

from collections.abc import Mapping

from fem_eop.control.controller import GROWTH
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


def best(order: int, factors: Mapping[int, float]) -> int:
    """The order that allows the longest next step. Each would let it grow by its factor.

    Where any would let it grow as fast as it may, the lower wins: it may grow faster.
    """
    scores = {k: min(factor, GROWTH[LOWEST_ORDER]) for k, factor in factors.items()}
    if scores.get(order - 1, 0) >= scores[order]:
        return order - 1
    return order + (scores.get(order + 1, 0) > _GAIN * scores[order])
