"""GMRES in single precision, which PETSc lacks beside double, for a correction of a few digits."""

from collections.abc import Callable

import numpy as np

from fem_eop.discrete.layout import Layout
from fem_eop.solvers.krylov import Solution

# The reduction of the residual down to which its estimate is good.
LEAST_REDUCTION = 1e-5
_MOST_ITERATIONS = 60


def solve_single(
    layout: Layout,
    response: Callable[[np.ndarray], np.ndarray],
    misfit: np.ndarray,
    size: float,
    allowed: float,
    most: int,
) -> Solution:
    """x + `response`(x) = `misfit`, whose norm is `size`, up to a residual of `allowed`."""
    if size <= allowed:
        return Solution(np.zeros_like(misfit), 0)
    basis = np.empty((8, len(misfit)), np.float32)
    np.multiply(misfit, 1 / size, out=basis[0], casting="same_kind")
    # The Hessenberg matrix, and the vector that is orthogonal to its columns.
    matrix, normal = np.eye(_MOST_ITERATIONS + 1), np.ones(_MOST_ITERATIONS + 1)
    for count in range(1, min(most, _MOST_ITERATIONS) + 1):
        known, new = basis[:count], response(basis[count - 1])
        shares = layout.sum(known @ new)
        new -= np.dot(shares.astype(np.float32), known)
        length = float(np.sqrt(layout.sum([new @ new])[0]))
        matrix[: count + 1, count - 1] += np.append(shares, length)
        if not np.isfinite(length):
            break
        if length:
            normal[count] = -normal[:count] @ matrix[:count, count - 1] / length
        if not length or size <= allowed * np.linalg.norm(normal[: count + 1]):
            weights = np.linalg.lstsq(matrix[: count + 1, :count], np.eye(count + 1)[0])[0]
            return Solution(
                np.multiply(np.dot(weights.astype(np.float32), known), size, dtype=float), count
            )
        if count == len(basis):
            basis = np.empty((_MOST_ITERATIONS + 1, len(misfit)), np.float32)
            basis[:count] = known
        np.multiply(new, 1 / length, out=basis[count])
    return Solution(None, count, f"no convergence after {count} iterations")
