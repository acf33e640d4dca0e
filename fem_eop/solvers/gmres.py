"""GMRES for a box's remainder. Unlike PETSc's, it can work in single precision beside double."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fem_eop.discrete.layout import LARGE, Layout
from fem_eop.solvers.krylov import Solution
from fem_eop.solvers.remainder import Remainder

# The relative error of a transform forth and back, with a margin.
ROUNDING: dict[Any, float] = {np.float32: 5e-7, np.float64: 1e-15}
# The estimate of the residual is good down to this many times that.
_LEAST_REDUCTION = 20
# The iterations before a restart, and those on a large mesh.
_CYCLE = {False: 60, True: 12}


def solve_remainder(
    layout: Layout,
    remainder: Remainder,
    misfit: np.ndarray,
    size: float,
    allowed: float,
    most: int,
    dtype: Any,
) -> Solution:
    """`remainder.action`(x) = `misfit`, whose norm is `size`, up to a residual of `allowed`.

    Where a cycle in `dtype` is not enough, the next takes its residual in double precision.
    """
    rounding, residual, spent = ROUNDING[dtype] * (1 + remainder.size), misfit, 0
    found = np.zeros_like(misfit) if size <= allowed else misfit
    while not size <= allowed:
        goal = max(allowed / size, _LEAST_REDUCTION * ROUNDING[dtype])
        limit = min(most - spent, _CYCLE[layout.total >= LARGE])
        change, count, left, length = _cycle(
            layout, remainder.response, residual, size, goal, limit, dtype
        )
        found, spent = found + change if spent else change, spent + count
        if max(left, rounding * length) * size <= allowed:
            break
        residual = misfit - remainder.action(found)
        size, before = float(np.sqrt(layout.sum([residual @ residual])[0])), size
        if not (size <= allowed or (size < 0.7 * before and spent < most)):
            return Solution(None, spent, f"no convergence after {spent} iterations")
    return Solution(found, spent)


def _cycle(
    layout: Layout,
    response: Callable[[np.ndarray], np.ndarray],
    residual: np.ndarray,
    size: float,
    goal: float,
    limit: int,
    dtype: Any,
) -> tuple[np.ndarray, int, float, float]:
    """x and the iterations, and over `size` the norms of what is left of the residual and of x."""
    basis = np.empty((min(limit, 4), len(residual)), dtype)
    np.multiply(residual, 1 / size, out=basis[0], casting="same_kind")
    # The Hessenberg matrix, and the vector that is orthogonal to its columns.
    matrix, normal = np.eye(limit + 1), np.ones(limit + 1)
    for count in range(1, limit + 1):
        new = response(basis[count - 1])
        shares = layout.sum(basis[:count] @ new)
        new -= np.dot(shares.astype(dtype), basis[:count])
        if not np.isfinite(length := float(np.sqrt(layout.sum([new @ new])[0]))):
            return np.zeros_like(residual), count, 1.0, 0.0
        matrix[: count + 1, count - 1] += np.append(shares, length)
        normal[count] = -normal[:count] @ matrix[:count, count - 1] / length if length else np.inf
        if (left := 1 / float(np.linalg.norm(normal[: count + 1]))) <= goal or count == limit:
            break
        if count == len(basis):
            basis.resize((min(2 * count, limit), len(residual)), refcheck=False)
        np.multiply(new, 1 / length, out=basis[count])
    weights = np.linalg.lstsq(matrix[: count + 1, :count], np.eye(count + 1)[0])[0]
    change = np.multiply(np.dot(weights.astype(dtype), basis[:count]), size, dtype=float)
    return change, count, left, float(np.linalg.norm(weights))
