"""PFHub's benchmark 3a: a dendrite grows into an undercooled melt, held back by its latent heat.

The cases "young" and "steady" have a deeper undercooling, for which other results are known.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

import numpy as np
from _common import command_line, positive, save_measured, say
from _solidification import melt, tip
from ufl import dx

import fem_eop as eop

# The diffusivity, the undercooling, the sides of the quarter domain, and the last time.
CASES = {
    "3a": (10, 0.3, (192, 192), 300),
    "young": (2, 0.55, (64, 64), 100),
    "steady": (2, 0.55, (192, 96), 800),
}
options = command_line(
    __doc__,
    "dendrite_{case}",
    case={"choices": list(CASES), "default": "3a", "help": "default: 3a"},
    spacing={**positive(float, "of the nodes; default: 0.8"), "default": 0.8},
    tolerance={**positive(float, "default: 3e-4"), "default": 3e-4},
)
folder, (D, undercooling, sides, end) = options.output, CASES[options.case]
if options.quick:
    sides, end = (24, 24), 5

mesh = eop.box((0, 0), sides, cells=[round(side / (4 * options.spacing)) for side in sides])
flow = melt(mesh, D, undercooling)
phi, U = flow.phi
observe = {"tip": lambda flow: tip(phi, sides[0]), "solid": (1 + phi) / 2 * dx}
stepper = eop.Stepper(flow, dt=0.01, tolerance=options.tolerance, observe=observe)
times = np.linspace(0, end, 5)
history = stepper.run(end, times=times, output=folder, overwrite=options.overwrite)

tips = np.interp(times, history.t, history["tip"])
speed, heat = (tips[-1] - tips[-2]) / (end / 4), history.mass @ [-0.5, 1]
say(f"{len(history) - 1} steps. At t = {end} the tip is at {tips[-1]:.2f}, with speed {speed:.4f}.")
say(f"The solid's area is {history['solid'][-1]:.1f}.")
save_measured(folder, speed=speed, heat_drift=np.ptp(heat) / np.prod(sides))
for function, name, colours in ((phi, "field", "viridis"), (U, "temperature", "inferno")):
    eop.plot_field(
        function, folder / f"{name}.png", title=f"t = {end}", cmap=colours, overwrite=True
    )
eop.plot_history(history, folder / "tip.png", name="tip", overwrite=True)
say(f"See field.png, temperature.png, tip.png and fields.pvd in {folder}")
