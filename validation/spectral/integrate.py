"""Gradient flows in a basis of modes, by Cox and Matthews's exponential Runge-Kutta (ETDRK4)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from validation.spectral.bases import Cosine, Fourier


@dataclass(frozen=True)
class Flow:
    """φ_t = −Gμ, for the energy ∫ ½φLφ + F.

    Attributes:
        basis: The modes.
        initial: φ at the basis's points.
        G: For each mode, M or Mk².
        L: For each mode, the linear part of μ.
        density: F at the points, from φ's modes.
        force: The modes of the rest of μ, from φ's modes.
        shift: Moved from `force` into L, to allow longer steps. The equation stays the same.
    """

    basis: Cosine | Fourier
    initial: np.ndarray
    G: np.ndarray | float
    L: np.ndarray
    density: Callable
    force: Callable
    shift: float = 0.0


def evolve(flow, times, dt):
    """Each of `times` with the modes then, by steps of at most `dt`."""
    rate = -flow.G * (flow.L + flow.shift)

    def rest(u):
        return -flow.G * (flow.force(u) - flow.shift * u)

    u, now = flow.basis.to_modes(flow.initial), 0
    for t in sorted(times):
        if count := math.ceil((t - now) / dt - 1e-9):
            u = _advance(u, rate, rest, (t - now) / count, count)
        yield (now := t), u


def solve(flow, times, dt):
    """{quantity: {t: value}} at each of `times`, with steps of at most `dt`."""
    basis, measured = flow.basis, {"energy": {}, "roughness": {}}
    for t, u in evolve(flow, times, dt):
        phi = basis.to_values(u)
        density = phi * basis.to_values(flow.L * u) / 2 + flow.density(u)
        measured["energy"][t] = float(basis.area * density.mean())
        measured["roughness"][t] = float(phi.std())
    return measured


def _advance(u, rate, rest, dt, count):
    """`count` steps of u_t = rate·u + rest(u), which are exact in the first term."""
    whole, half = np.exp(dt * rate), np.exp(dt * rate / 2)
    stage = dt / 2 * _phi_function(1, dt * rate / 2)
    p1, p2, p3 = (dt * _phi_function(order, dt * rate) for order in (1, 2, 3))
    first, middle, last = p1 - 3 * p2 + 4 * p3, 2 * p2 - 4 * p3, 4 * p3 - p2
    for _ in range(count):
        at_u = rest(u)
        a = half * u + stage * at_u
        at_a = rest(a)
        at_b = rest(half * u + stage * at_a)
        at_c = rest(half * a + stage * (2 * at_b - at_u))
        u = whole * u + first * at_u + middle * (at_a + at_b) + last * at_c
    return u


def _phi_function(order, z):
    """Σ zʲ/(j + order)!. Near 0 its closed form cancels, so the series is summed there."""
    is_near = abs(z) < 1
    near, far = np.where(is_near, z, 0), np.where(is_near, 1, z)
    series = np.polyval([1 / math.factorial(j + order) for j in range(18, -1, -1)], near)
    closed = (np.exp(far) - sum(far**j / math.factorial(j) for j in range(order))) / far**order
    return np.where(is_near, series, closed)
