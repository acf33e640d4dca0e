"""PFHub 6a, a charged mixture between two electrodes, in cosine modes."""

import numpy as np
from scipy import fft

from validation.spectral import integrate
from validation.spectral.bases import Cosine

SIDE, CHARGE, PERMITTIVITY = 100, 0.09, 90


def solve(spacing, times, dt=0.1):
    """The energy that PFHub asks for: the chemical energy, and half of charge times potential."""
    basis = Cosine(0, SIDE, modes := round(SIDE / spacing))
    x, y, k = basis.x, basis.y, np.pi * np.arange(modes) / SIDE
    applied = _applied(x[:, :1], y[0], k)
    # The charge's own potential is 0 on both electrodes, so it takes sine modes along x.
    response = CHARGE / PERMITTIVITY / ((k[:, None] + np.pi / SIDE) ** 2 + k**2)

    def potential(c):
        own = response * fft.dst(fft.dct(c, axis=1), axis=0)
        return applied + fft.idst(fft.idct(own, axis=1), axis=0)

    def density(u):
        c = basis.to_values(u)
        return 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + CHARGE * c * potential(c) / 2

    def force(u):
        c = basis.to_values(u)
        return basis.to_modes(20 * (c - 0.3) * (c - 0.5) * (c - 0.7) + CHARGE * potential(c))

    ripples = np.cos(0.2 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    ripples += np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
    start = 0.5 + 0.04 * ripples
    flow = integrate.Flow(basis, start, 5 * basis.k2, 2 * basis.k2, density, force, shift=0.6)
    return {"energy": integrate.solve(flow, times, dt)["energy"]}


def _applied(x, y, k):
    """The potential with no charge: 0 on the left, and sin(y/7) on the right."""
    # sinh kx / sinh kL, in a form that cannot overflow. For k = 0 it is x/L.
    k = k[1:]
    rising = np.exp(k * (x - SIDE)) * np.expm1(-2 * k * x) / np.expm1(-2 * k * SIDE)
    return fft.idct(np.hstack([x / SIDE, rising]) * fft.dct(np.sin(y / 7)), axis=1)
