"""GMRES in single precision, which PETSc lacks beside double, refined in double where needed."""

from collections.abc import Callable

import numpy as np

from fem_eop.discrete.layout import LARGE, Layout
from fem_eop.solvers.krylov import Solution
from fem_eop.solvers.remainder import Remainder

# The relative error of a transform forth and back in single precision, with a margin.
ROUNDING = 5e-7
# The reduction of the residual down to which its estimate is good.
_LEAST_REDUCTION = 1e-5
# The iterations before a restart, and those on a large mesh.
_CYCLE = {False: 60, True: 12}


def solve_single(
    layout: Layout, remainder: Remainder, misfit: np.ndarray, size: float, allowed: float, most: int
) -> Solution:
    """`remainder.action`(x) = `misfit`, whose norm is `size`, up to a residual of `allowed`."""
    rounding, residual, spent = ROUNDING * (1 + remainder.size), misfit, 0
    found = np.zeros_like(misfit) if size <= allowed else misfit
    while size > allowed and spent < most:
        goal = max(allowed / size, _LEAST_REDUCTION)
        limit = min(most - spent, _CYCLE[layout.total >= LARGE])
        change, count, left, length = _cycle(
            layout, remainder.response, residual, size, goal, limit
        )
        found = found + change if spent else change
        spent += count
        if max(left, rounding * length) * size <= allowed:
            return Solution(found, spent)
        residual = misfit - remainder.action(found)
        size, before = float(np.sqrt(layout.sum([residual @ residual])[0])), size
        if not size < 0.7 * before:
            break
    return (
        Solution(found, spent)
        if size <= allowed
        else Solution(None, spent, f"no convergence after {spent} iterations")
    )


def _cycle(
    layout: Layout,
    response: Callable[[np.ndarray], np.ndarray],
    residual: np.ndarray,
    size: float,
    goal: float,
    limit: int,
) -> tuple[np.ndarray, int, float, float]:
    """x and the iterations, and over `size` the norms of what is left of the residual and of x."""
    basis = np.empty((min(limit, 6), len(residual)), np.float32)
    np.multiply(residual, 1 / size, out=basis[0], casting="same_kind")
    # The Hessenberg matrix, and the vector that is orthogonal to its columns.
    matrix, normal = np.eye(limit + 1), np.ones(limit + 1)
    for count in range(1, limit + 1):
        new = response(basis[count - 1])
        shares = layout.sum(basis[:count] @ new)
        new -= np.dot(shares.astype(np.float32), basis[:count])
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
    change = np.multiply(np.dot(weights.astype(np.float32), basis[:count]), size, dtype=float)
    return change, count, left, float(np.linalg.norm(weights))
