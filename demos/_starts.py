"""The periodic cell and the first field that the coherent spinodal and the copolymer share."""

import numpy as np
from dolfinx import fem

import fem_eop as eop

WAVES = {"action": "store_true", "help": "run the small reference problem, which starts from waves"}


def start(options, end):
    """The concentration, and the time at which the run ends."""
    side = 64 if options.waves or options.quick else 192
    mesh = eop.box((0, 0), (side, side), cells=(side // 4, side // 4), periodic=True)
    c = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="c")
    if options.waves:
        c.interpolate(lambda x: 0.5 + 0.02 * _waves(*(2 * np.pi / side * x[:2])))
        return c, 10 if options.quick else 100
    c.x.array[:] = 0.5
    eop.add_noise(c, amplitude=0.02, seed=1)
    return c, 100 if options.quick else end


def _waves(x, y):
    return np.cos(4 * x + 1) + np.cos(4 * y) + np.cos(3 * (x + y) + 2) + np.cos(x - 2 * y)
