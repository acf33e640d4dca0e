"""A mixture separates into phases that are exactly pure: Cahn-Hilliard with a double obstacle."""

import numpy as np
from _common import command_line, say
from dolfinx import fem
from matplotlib.figure import Figure
from ufl import dot, dx, grad

import fem_eop as eop

options = command_line(__doc__, "obstacle")
folder, side, end = options.output, *((16, 30) if options.quick else (48, 60))

# An interface has the width π, so it is over six cells wide.
mesh = eop.box((0, 0), (side, side), cells=(2 * side, 2 * side), periodic=True)
u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)), name="u")
u.x.array[:] = -0.3
eop.add_noise(u, amplitude=0.2, seed=1)

energy = (1 - u**2 + dot(grad(u), grad(u))) / 2 * dx
flow = eop.GradientFlow(energy, u, conserved=True, bounds=(-1, 1))
stepper = eop.Stepper(flow, dt=0.01, scheme="auto", tolerance=1e-3)
frames = np.linspace(0, end, 7)
history = stepper.run(end, times=frames, output=folder, overwrite=options.overwrite)

eop.plot_field(u, folder / "field.png", title=f"t = {end}", overwrite=True)
say(f"{len(history) - 1} steps. See field.png, profile.png and fields.pvd in {folder}")

x = np.linspace(0, side, 2 * side + 1)
values = eop.probe(u, np.column_stack([x, np.full_like(x, side / 4)]))
if mesh.comm.rank == 0:
    figure = Figure(figsize=(5.5, 4.6), dpi=110, layout="constrained")
    axes = figure.subplots()
    axes.plot(x, values, ".-")
    axes.set(title=f"The nodes along y = {side // 4}", xlabel="x", ylabel="u")
    figure.savefig(folder / "profile.png")
