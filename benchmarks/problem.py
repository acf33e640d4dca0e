"""PFHub's benchmark 1b in plain NumPy terms, and how a case reports to run.py."""

import json
import os
import sys
import time
from pathlib import Path

sys.path.append(str(ROOT := Path(__file__).resolve().parents[1]))

import numpy as np

SIDE, MOBILITY, KAPPA = 200.0, 5.0, 2.0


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


def age_at(moment):
    """The seconds from the launch of this process to a reading of `time.perf_counter`."""
    return time.time() - float(os.environ["LAUNCHED_AT"]) - (time.perf_counter() - moment)


def report(**figures):
    print(json.dumps(figures), flush=True)
