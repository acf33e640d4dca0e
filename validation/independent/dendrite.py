"""A dendrite in a pure melt, by finite differences of second order on a quarter of the crystal."""

import math

import numpy as np
from scipy.interpolate import CubicSpline

from validation.spectral.bases import Cosine

ANISOTROPY = 0.05
# This far ahead of the tip, φ is −1 to about 1e-7, so it is left alone to save time.
MARGIN = 12


def solve(spacing, times, D, undercooling, side):
    """The tip and the solid's area. φ takes Euler's steps; heat diffuses in cosine modes."""
    basis = Cosine(0, side, cells := round(side / spacing))
    h, x = side / cells, basis.x[:, 0]
    phi = -np.tanh((np.hypot(basis.x, basis.y) - 8) / np.sqrt(2))
    U = np.full_like(phi, -undercooling)
    measured, now = {"solid": {}, "tip": {}}, 0
    for t in times:
        # Stable, and in proportion to h², so that one extrapolation serves space and time.
        count = math.ceil((t - now) / (h**2 / 8))
        dt, now = (t - now) / count, t
        decay = np.exp(-D * basis.k2 * dt)
        for _ in range(count):
            near = np.s_[: np.count_nonzero(phi[:, 0] > 0) + round(MARGIN / h)]
            change = dt * _rate(phi[near, near], D / 0.6267 * U[near, near], h)
            phi[near, near] += change
            U[near, near] += change / 2
            U = basis.to_values(decay * basis.to_modes(U))
        on_axis = (9 * phi[:, 0] - phi[:, 1]) / 8  # φ is even in y.
        measured["tip"][t] = CubicSpline(x, on_axis).roots(extrapolate=False)[0]
        measured["solid"][t] = h**2 * (1 + phi).sum() / 2
    return measured


def _rate(phi, drive, h):
    mirrored = np.pad(phi, 1, "edge")
    across = (mirrored[:, 2:] - mirrored[:, :-2]) / (2 * h)
    along = np.diff(mirrored[:, 1:-1], axis=0) / h
    tangent = (across[1:] + across[:-1]) / 2
    a, turn = _width(along, tangent)
    from_x = np.diff(a * (a * along - turn * tangent), axis=0) / h
    a, _ = _width(across[1:-1].T, across[1:-1])
    well = 1 - phi**2
    # The crystal is symmetric about the diagonal, so the terms in y are the transpose of those
    # in x. All terms are mirrored, or rounding would break that symmetry and grow.
    half = (from_x + well * (phi - drive * well) / 2) / a**2
    return half + half.T


def _width(x, y):
    """a = 1 + ε cos 4θ and da/dθ, for the direction θ of (x, y)."""
    square = x * x + y * y + 1e-30
    cos, sin = (x * x - y * y) / square, 2 * x * y / square  # Of 2θ.
    return 1 + ANISOTROPY * (cos * cos - sin * sin), -8 * ANISOTROPY * sin * cos
