"""PFHub 8a, one round nucleus, by finite differences of second order in the radius alone."""

import numpy as np
from scipy.integrate import solve_ivp

SIDE, DRIVE = 100, np.sqrt(2) / 30


def solve(spacing, times):
    """1000 times the solid fraction, for a nucleus that dissolves and for one that grows."""
    cells = round(SIDE / 2 / spacing)
    return {"radius_4_95": _follow(cells, times, 4.95), "radius_5_05": _follow(cells, times, 5.05)}


def _follow(cells, times, radius):
    faces, h = np.linspace(0, SIDE / 2, cells + 1, retstep=True)
    r = faces[:-1] + h / 2

    def rate(t, phi):
        laplacian = np.diff(faces[1:-1] * np.diff(phi), prepend=0, append=0) / (r * h**2)
        well = phi * (1 - phi)
        return laplacian - 2 * well * (1 - 2 * phi) + 30 * DRIVE * well**2

    start = (1 - np.tanh((r - radius) / np.sqrt(2))) / 2
    options = {"lband": 1, "uband": 1, "rtol": 1e-10, "atol": 1e-12}
    fields = solve_ivp(rate, (0, times[-1]), start, "LSODA", times, **options).y
    return dict(zip(times, 1000 * 2 * np.pi * h * r @ fields / SIDE**2, strict=True))
