"""A vesicle of fixed area and volume bends into the shape of a red blood cell."""

import numpy as np
import ufl
from _common import command_line, save_measured, say
from _outlines import draw_sections, snapshot
from dolfinx import fem
from ufl import div, dx, grad, inner

import fem_eop as eop

options = command_line(__doc__, "vesicle")
folder = options.output
epsilon, cells, end = (0.05, (14, 8), 0.002) if options.quick else (0.03, (22, 12), 0.1)

# The radius r and the height z. The plane z = 0 is a mirror.
mesh = eop.box((0, 0), (1.4, 0.75), cells=cells)
weight = 4 * ufl.pi * ufl.SpatialCoordinate(mesh)[0]
phi = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="phi")


def coin(x):
    """The distance into a flat disc with a round rim."""
    return 0.26 - np.hypot(np.maximum(x[0] - 0.74, 0), x[1])


phi.interpolate(lambda x: np.tanh(coin(x) / (np.sqrt(2) * epsilon)))

# Across a membrane these add up to its area, and to the integral of its curvature squared.
scale = 3 / (2 * np.sqrt(2))
area = scale * (epsilon / 2 * inner(grad(phi), grad(phi)) + (phi**2 - 1) ** 2 / (4 * epsilon))
bending = scale / epsilon * (epsilon * div(grad(phi)) - phi * (phi**2 - 1) / epsilon) ** 2
volume = (1 + phi) / 2
flow = eop.GradientFlow(
    bending / 2 * dx, phi, mobility=1 / epsilon, constraints=[area * dx, volume * dx], weight=weight
)


def measure():
    forms = (fem.form(weight * density * dx(degree=9)) for density in (area, volume))
    return [mesh.comm.allreduce(fem.assemble_scalar(form)) for form in forms]


before, shapes = measure(), {"t = 0": snapshot(phi)}
stepper = eop.Stepper(flow, dt=1e-8, tolerance=1e-3 if options.quick else 1e-4)
history = stepper.run(end, output=folder, overwrite=options.overwrite)
after, shapes[f"t = {end}"] = measure(), snapshot(phi)

draw_sections(shapes, folder / "field.png")
reduced_volume = 6 * np.sqrt(np.pi) * after[1] / after[0] ** 1.5
save_measured(folder, before=before, after=after, reduced_volume=reduced_volume)
say(f"It holds {reduced_volume:.3f} of the volume of a sphere with its area.")
say(f"Its bending energy is {history.energy[-1] / (8 * np.pi):.3f} times a sphere's.")
say(f"{len(history) - 1} steps. See field.png and fields.pvd in {folder}")
