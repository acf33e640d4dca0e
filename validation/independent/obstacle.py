"""Cahn-Hilliard with a double obstacle on a line, by explicit finite differences.

Each step is projected onto |u| ≤ 1 by a force that enters μ, so it keeps the mass.
"""

import numpy as np
from scipy.linalg import solve_banded

LENGTH = 40


def solve(spacing, times):
    """The energy ∫ ½(1 − u²) + ½u_x², between closed walls."""
    cells = round(LENGTH / spacing)
    h = LENGTH / cells
    x = h * (np.arange(cells) + 0.5)
    u = 0.2 * np.cos(7 * np.pi * x / LENGTH) + 0.1 * np.cos(np.pi * x / 4)
    held, energies, t = np.zeros(cells), {}, 0
    for end in times:
        steps = int(np.ceil((end - t) / (h**4 / 10)))
        for _ in range(steps):
            dt = (end - t) / steps
            u, held = _project(u - dt * _second(u + _second(u) / h**2) / h**2, held)
        energies[end], t = h * np.sum(1 - u**2) / 2 + np.sum(np.diff(u) ** 2) / (2 * h), end
    return {"energy": energies}


def _second(u):
    return np.diff(np.diff(u), prepend=0, append=0)


def _project(trial, held):
    """Find the force f, 0 where |u| < 1, for which u = trial + f″. `held` is ±1 at a bound."""
    centre = np.r_[-1, np.full(len(trial) - 2, -2), -1]
    for _ in trial:
        on = np.abs(held)
        bands = [np.roll(on, 1), np.where(on, centre, 1), np.roll(on, -1)]
        force = solve_banded((1, 1), bands, on * (held - trial))
        u = trial + _second(force)
        settled = np.where(on, held * (held * force >= 0), np.sign(u) * (np.abs(u) > 1 + 1e-13))
        if np.array_equal(settled, held):
            return u, held
        held = settled
    raise RuntimeError("The nodes at the bounds did not settle.")
