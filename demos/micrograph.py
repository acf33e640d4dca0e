"""The lamellae of a micrograph coarsen: their ends draw back, and thin ones dissolve.

The picture fills the domain. Its bright phase becomes φ = 1, and its dark one φ = −1.
"""

from pathlib import Path

import numpy as np
from _common import MESHES, command_line, say
from dolfinx import fem
from PIL import Image

import fem_eop as eop

WIDTH = 160  # In widths of the interface.

picture = {"type": Path, "default": MESHES / "micrograph.png", "help": "your own PNG or TIFF"}
options = command_line(__doc__, "micrograph", picture=picture)
folder, end = options.output, 0.1 if options.quick else 2000

with Image.open(options.picture) as image:
    sides = WIDTH, WIDTH * image.height / image.width
mesh = eop.box((0, 0), sides, cells=[round(side / 2.5) for side in sides])
phi = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="phi")

eop.load_field(options.picture, phi)  # From 0 for black to 1 for white.
eop.plot_field(phi, folder / "start.png", title="The picture", cmap="gray", overwrite=True)
phi.x.array[:] = np.tanh(8 * (phi.x.array - 0.5))

flow = eop.cahn_hilliard(phi, alpha0=1, epsilon=1)
stepper = eop.Stepper(flow, dt=1e-3, scheme="auto", tolerance=1e-3)
history = stepper.run(end, times=[end / 100, end / 10], output=folder, overwrite=options.overwrite)

eop.plot_field(phi, folder / "field.png", title=f"t = {end}", overwrite=True)
say(f"{len(history) - 1} steps. See start.png, field.png and fields.pvd in {folder}")
