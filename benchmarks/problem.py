"""PFHub's benchmark 1b in plain NumPy terms, and how a case reports to run.py."""

import json
import sys
from pathlib import Path

sys.path.append(str(ROOT := Path(__file__).resolve().parents[1]))

import numpy as np

from validation.references import reference

SIDE, MOBILITY, KAPPA = 200.0, 5.0, 2.0
REFERENCE = {t: energy for t, energy in reference("pfhub_1b")["energy"].items() if t > 0}


def pattern(x, y):
    squared = (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    skewed = np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
    return np.cos(0.105 * x) * np.cos(0.11 * y) + squared + skewed


def initial(x, y):
    return 0.5 + 0.01 * pattern(x, y)


def periodic(x, y):
    """A start that fits a periodic box."""
    x, y = 2 * np.pi / SIDE * x, 2 * np.pi / SIDE * y
    ripples = np.cos(3 * x) * np.cos(4 * y) + (np.cos(4 * x) * np.cos(3 * y)) ** 2
    return 0.5 + 0.01 * (ripples + np.cos(x - 5 * y) * np.cos(2 * x - y))


def well(c):
    return 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2


def grid_energy(c):
    """Of cell-centred values on a square grid."""
    jumps = sum(np.sum(np.diff(c, axis=axis) ** 2) for axis in (0, 1))
    return float(well(c).mean() * SIDE**2 + KAPPA / 2 * jumps)


def error(energies):
    """The largest relative error among energies by time."""
    return max(abs(energy / REFERENCE[t] - 1) for t, energy in energies.items() if t in REFERENCE)


def report(**figures):
    print(json.dumps(figures), flush=True)
