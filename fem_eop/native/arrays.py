"""Operations on long arrays, each in one pass through memory."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fem_eop.native.library import addresses, doubles, kernel

SOURCE = ("pointwise", "-ffp-contract=off")

type Weights = Sequence[float] | np.ndarray


def pointwise_kernel(name: str) -> Callable[..., None]:
    """A function of `pointwise.c`."""
    return kernel(SOURCE, name)


def weighted_sum(arrays: Sequence[np.ndarray], weights: Weights) -> np.ndarray:
    """Σ weight × array, over as many as have a weight."""
    return _combine(arrays, weights, are_differences=False)


def differences(arrays: Sequence[np.ndarray], weights: Weights) -> np.ndarray:
    """The first array times its weight, plus Σ weight × (array − the first) over the others."""
    return _combine(arrays, weights, are_differences=True)


def combined(arrays: Sequence[np.ndarray], weights: Weights) -> np.ndarray:
    """`weighted_sum` for weights that add up to 1. It keeps constants exactly."""
    if min(len(arrays), len(weights)) == 1:
        return arrays[0]
    return differences(arrays, [1, *weights[1:]])


def triple_product(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> float:
    """The sum of the products of three arrays of one shape."""
    result, arrays = np.empty(1), _alike([first, second, third])
    pointwise_kernel("product")(*arrays, first.size, result)
    return float(result[0])


def add_product(total: np.ndarray, first: np.ndarray, second: np.ndarray, factor: Any = 1) -> None:
    """Add `factor` × `first` × `second` to `total`, which is a contiguous array of doubles."""
    _, first, second = _alike([total, first, second])
    pointwise_kernel("add_product")(total, first, second, float(factor), total.size)


def gathered(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`values[places]`, without a check of the places."""
    result, places = np.empty(places.shape), np.ascontiguousarray(places, np.int32)
    pointwise_kernel("gather")(doubles(values), places, places.size, result)
    return result


def scattered(values: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    """The transpose of `gathered`: the sum of the values at each of so many places."""
    result, places = np.zeros(size), np.ascontiguousarray(places, np.int32)
    pointwise_kernel("scatter")(doubles(values).reshape(places.size), places, places.size, result)
    return result


def cell_ranges(field: np.ndarray, dofs: np.ndarray) -> np.ndarray:
    """For each row of `dofs`, the field's largest value there less its least."""
    result, dofs = np.empty(len(dofs)), np.ascontiguousarray(dofs, np.int32)
    pointwise_kernel("ranges")(doubles(field), dofs, *dofs.shape, result)
    return result


def _combine(arrays: Sequence[np.ndarray], weights: Weights, are_differences: bool) -> np.ndarray:
    kept = _alike(arrays[: len(weights)])
    result = np.empty(kept[0].shape)
    pointwise_kernel("combine")(
        len(kept), doubles(weights), addresses(kept), are_differences, result.size, result
    )
    return result


def _alike(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    if len({array.shape for array in arrays}) != 1:
        raise ValueError("A compiled kernel was given arrays of different shapes.")
    return list(map(doubles, arrays))
