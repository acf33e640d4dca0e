"""A thread with a slight waist breaks into drops, as matter diffuses along its surface."""

import numpy as np
import ufl
from _common import command_line, say
from _outlines import draw_sections, snapshot
from dolfinx import fem
from ufl import dx, grad, inner

import fem_eop as eop

options = command_line(__doc__, "thread")
folder = options.output
epsilon, cells, ends = (0.15, (8, 14), [1]) if options.quick else (0.08, (16, 30), [3.6, 4, 8])

# Half of the wave that grows fastest on a thread of radius 1. Both ends are mirrors.
length = np.sqrt(2) * np.pi
mesh = eop.box((0, 0), (2.4, length), cells=cells)
phi = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="phi")
width = np.sqrt(2) * epsilon
phi.interpolate(lambda x: np.tanh((1 - 0.1 * np.cos(np.pi * x[1] / length) - x[0]) / width))

energy = (epsilon / 2 * inner(grad(phi), grad(phi)) + (phi**2 - 1) ** 2 / (4 * epsilon)) * dx
# It is nearly 0 off the surface. With this factor, the surface moves at the speed Δₛ(curvature).
mobility = 9 / (4 * epsilon) * ((1 - phi**2) ** 2 + 1e-4)
r = ufl.SpatialCoordinate(mesh)[0]
flow = eop.GradientFlow(energy, phi, mobility=mobility, conserved=True, weight=2 * ufl.pi * r)

stepper, shapes = eop.Stepper(flow, dt=1e-5, tolerance=3e-4), {"t = 0": snapshot(phi)}
for end in ends:
    history = stepper.run(end, output=folder, overwrite=options.overwrite and end == ends[0])
    shapes[f"t = {end}"] = snapshot(phi)

draw_sections(shapes, folder / "field.png", half_wave=length)
say(f"See field.png and fields.pvd in {folder}")
