"""Spinodal decomposition in a periodic cube of 128³ nodes, and the surface between its phases."""

from _common import command_line, say
from dolfinx import fem
from spinodal import mixture

import fem_eop as eop

options = command_line(__doc__, "spinodal_3d")
folder = options.output
cells, end = (4, 40) if options.quick else (32, 100)

mesh = eop.box((0, 0, 0), (5 * cells,) * 3, cells=(cells,) * 3, periodic=True)
c = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="c")
c.x.array[:] = 0.5
eop.add_noise(c, amplitude=0.05, seed=1)

stepper = eop.Stepper(mixture(c), dt=0.001, tolerance=3e-4)
history = stepper.run(end, output=folder, overwrite=options.overwrite)

eop.plot_field(c, folder / "field.png", title=f"The whole cube, t = {end}", overwrite=True)

# The whole cube's isosurface has too many sheets to see into, so draw that of one corner.
few = min(cells, 8)
block = eop.box((0, 0, 0), (5 * few,) * 3, cells=(few,) * 3)
corner = fem.Function(fem.functionspace(block, ("Lagrange", 4)), name="c")
eop.load_field(folder, corner)
title = f"in a corner of side {5 * few}"
eop.plot_field(corner, folder / "isosurface.png", title=title, isosurface=0.5, overwrite=True)
say(f"{len(history) - 1} steps. See field.png, isosurface.png and fields.pvd in {folder}")
