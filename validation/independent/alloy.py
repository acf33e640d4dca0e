"""An alloy's flat front in a moving temperature gradient, by finite differences of second order.

The model is that of Echebarria, Folch, Karma and Plapp (2004).
"""

import numpy as np
from scipy.integrate import solve_ivp

K, D, SPEED, LENGTH = 0.3, 5, 0.25, 300


def solve(spacing, times):
    """θ at the front: "front" with the anti-trapping current, and "trapping" without."""
    cells = round(LENGTH / spacing)
    currents = {"front": 1 / (2 * np.sqrt(2)), "trapping": 0}
    return {name: _follow(cells, times, current) for name, current in currents.items()}


def _follow(cells, times, current):
    h = LENGTH / cells
    x = h * (np.arange(cells) + 0.5)

    def divergence(on_faces):
        return np.diff(on_faces, prepend=0, append=0) / h

    def rates(t, state):
        phi, U = state[::2], state[1::2]
        well, drive = 1 - phi**2, D / 0.6267 * (U + _theta(x, t))
        phi_t = divergence(np.diff(phi) / h) + well * (phi - drive * well)
        rejected = (1 + (1 - K) * U) * phi_t
        # The solid is on the left, so the anti-trapping current runs to the right.
        flux = current * _on_faces(rejected) - D / 2 * _on_faces(1 - phi) * np.diff(U) / h
        U_t = (rejected - 2 * divergence(flux)) / (1 + K - (1 - K) * phi)
        return np.column_stack([phi_t, U_t]).ravel()

    # φ and U alternate, which makes the Jacobian a narrow band.
    phi, U = -np.tanh((x - 20) / np.sqrt(2)), np.minimum(np.exp(-SPEED * (x - 20) / D), 1) - 1
    start, options = np.column_stack([phi, U]).ravel(), {"lband": 5, "uband": 3, "atol": 1e-7}
    states = solve_ivp(rates, (0, times[-1]), start, "LSODA", times, rtol=1e-7, **options).y
    fronts = h * (1 + states[::2]).sum(axis=0) / 2
    return {t: _theta(front, t) for t, front in zip(times, fronts, strict=True)}


def _theta(x, t):
    return (x - 20 - SPEED * t) / 100


def _on_faces(values):
    return (values[1:] + values[:-1]) / 2
