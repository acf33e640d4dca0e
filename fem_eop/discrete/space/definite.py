"""Symmetric matrices with a value at each point, as nested lists of numbers or arrays."""

import math

import numpy as np

from fem_eop.discrete.space.operators import Values

type Matrix = list[list[Values]]


def as_matrix(entries: list[Values]) -> Matrix:
    """The square matrix with these entries, row by row."""
    size = math.isqrt(len(entries))
    return [entries[i * size : (i + 1) * size] for i in range(size)]


def is_indefinite(matrix: Matrix) -> bool:
    """Whether an eigenvalue is negative beyond rounding, at any point of this rank."""
    _, suspects = _suspects(matrix)
    eigenvalues = np.linalg.eigvalsh(suspects)
    return bool(np.any(eigenvalues[:, 0] < -1e-12 * np.abs(eigenvalues[:, -1])))


def clipped(matrix: Matrix) -> Matrix:
    """`matrix` with its negative eigenvalues raised to zero."""
    if len(matrix) == 1:
        return [[np.maximum(matrix[0][0], 0.0)]]
    where, suspects = _suspects(matrix)
    eigenvalues, vectors = np.linalg.eigh(suspects)
    repaired = (vectors * np.maximum(eigenvalues, 0)[:, None]) @ vectors.mT
    result: Matrix = []
    for i, row in enumerate(matrix):
        entries = [np.array(np.broadcast_to(entry, where.shape), float) for entry in row]
        for j, entry in enumerate(entries):
            entry[where] = repaired[:, i, j]
        result.append(list(entries))
    return result


def root(matrix: Matrix) -> Matrix:
    """The symmetric square root, with negative eigenvalues taken as zero."""
    size = len(matrix)
    if size == 1:
        return [[np.sqrt(np.maximum(matrix[0][0], 0.0))]]
    entries = np.stack(np.broadcast_arrays(*(entry for row in matrix for entry in row)), axis=-1)
    eigenvalues, vectors = np.linalg.eigh(entries.reshape(*entries.shape[:-1], size, size))
    # The root of a zero's rounding error would be far above rounding.
    eigenvalues[eigenvalues < 1e-14 * eigenvalues[..., -1:]] = 0
    result = (vectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :]) @ vectors.mT
    return [[result[..., i, j] for j in range(size)] for i in range(size)]


def _suspects(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """The points at which the diagonal does not dominate, and the matrices there."""
    margins = [2 * row[i] - sum(map(np.abs, row)) for i, row in enumerate(matrix)]
    where = np.atleast_1d(np.min(np.broadcast_arrays(*margins), axis=0) < 0)
    entries = [[np.broadcast_to(entry, where.shape)[where] for entry in row] for row in matrix]
    return where, np.moveaxis(np.array(entries, float), -1, 0)
