"""Spinodal decomposition of a binary mixture at adaptive steps: PFHub's benchmark 1b."""

import numpy as np
from _common import command_line, say
from dolfinx import fem
from ufl import dx, grad, inner, sqrt

import fem_eop as eop


def ripples(x):
    """PFHub's stand-in for noise, which every code can reproduce."""
    x, y = x[:2]
    return (
        np.cos(0.105 * x) * np.cos(0.11 * y)
        + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
        + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
    )


def mixture(c, under_root=False):
    """The Cahn-Hilliard flow of a mixture whose phases are c = 0.3 and c = 0.7.

    Left to itself, the library writes the well as an exact square. `under_root` takes the
    paper's kind of auxiliary instead, Q = √(well + 1).
    """
    well = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2
    energy = (well + inner(grad(c), grad(c))) * dx
    auxiliaries = [(1, sqrt(well + 1))] if under_root else []
    return eop.GradientFlow(energy, c, mobility=5, conserved=True, auxiliaries=auxiliaries)


if __name__ == "__main__":
    options = command_line(__doc__, "spinodal")
    folder, end = options.output, 10 if options.quick else 1000

    mesh = eop.box((0, 0), (200, 200), cells=(40, 40))
    c = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="c")
    c.interpolate(lambda x: 0.5 + 0.01 * ripples(x))

    stepper = eop.Stepper(mixture(c), dt=0.01, tolerance=1e-5)
    frames = [t for t in (1, 5, 10, 20, 50, 100, 200, 500) if t < end]
    history = stepper.run(end, times=frames, output=folder, overwrite=options.overwrite)

    eop.plot_field(c, folder / "field.png", title=f"t = {end}", overwrite=True)
    eop.plot_history(history, folder / "energy.png", log_time=True, overwrite=True)
    first, last = history[0].energy, history[-1].energy
    say(f"The energy fell from {first:.2f} to {last:.2f} in {len(history) - 1} steps.")
    say(f"See field.png, energy.png, history.csv and fields.pvd (for ParaView) in {folder}")
