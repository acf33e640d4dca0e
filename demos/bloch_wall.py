"""A wall between two magnetic domains relaxes to Bloch's profile and energy."""

import numpy as np
import ufl
from _common import command_line, say
from dolfinx import fem
from matplotlib.figure import Figure
from ufl import dot, dx, grad, inner

import fem_eop as eop

EXCHANGE, ANISOTROPY, STRAY = 1.0, 0.25, 1.0

options = command_line(__doc__, "bloch_wall")
folder = options.output

mesh = eop.box(-20, 20, cells=20 if options.quick else 40)
m = fem.Function(fem.functionspace(mesh, ("Lagrange", 4, (3,))), name="m")
# A wall that is too wide, and tilted out of its plane. The flow scales m to length 1.
m.interpolate(lambda x: np.array([np.ones_like(x[0]), np.ones_like(x[0]), x[0] / 3]))

# The easy axis is z. A component along x, across the wall, causes a stray field.
density = EXCHANGE * inner(grad(m), grad(m)) + ANISOTROPY * (1 - m[2] ** 2) + STRAY * m[0] ** 2
flow = eop.GradientFlow(density * dx, m, constraints=[ufl.eq(dot(m, m), 1)])
stepper = eop.Stepper(flow, dt=0.01, scheme="auto", tolerance=1e-4)
history = stepper.run(50, output=folder, overwrite=options.overwrite)

width, exact = np.sqrt(EXCHANGE / ANISOTROPY), 4 * np.sqrt(EXCHANGE * ANISOTROPY)
say(f"The wall has the energy {history.energy[-1]:.6f}. Bloch's has {exact:.6f}.")
say(f"{len(history) - 1} steps. See profile.png and fields.pvd in {folder}")

x, fine = np.linspace(-10, 10, 41), np.linspace(-10, 10, 401)
values = eop.probe(m, x)
if mesh.comm.rank == 0:
    figure = Figure(figsize=(6.5, 3.8), dpi=110, layout="constrained")
    axes = figure.subplots()
    bloch = np.column_stack([0 * fine, 1 / np.cosh(fine / width), np.tanh(fine / width)])
    axes.plot(fine, bloch, "k", linewidth=1, label=["Bloch's wall", None, None])
    axes.plot(x, values, "o", markersize=4, label=["$m_x$", "$m_y$", "$m_z$"])
    axes.set(xlabel="x", ylabel="magnetisation")
    axes.legend(frameon=False)
    figure.savefig(folder / "profile.png")
