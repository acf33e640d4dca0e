"""A drop on a wall settles at the contact angle that the wall's energy sets."""

import numpy as np
import ufl
from _common import command_line, save_measured, say
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary, meshtags
from ufl import dx, grad, inner

import fem_eop as eop


def contact_angle(phi):
    """The angle in degrees at which the circle that best fits φ = 0 meets y = 0."""
    grid = eop.to_pyvista(phi)
    if not grid.n_points:  # Rank 0 has the whole field.
        return np.nan
    x, y, _ = grid.contour([0.0]).points.T
    # x² + y² = 2ax + 2by + c is linear in the centre (a, b) and in c = r² − a² − b².
    a, b, c = np.linalg.lstsq(np.column_stack([2 * x, 2 * y, np.ones_like(x)]), x**2 + y**2)[0]
    return np.degrees(np.arccos(-b / np.sqrt(c + a**2 + b**2)))


angle = {"type": float, "default": 45.0, "help": "in degrees, inside the drop; default: 45"}
options = command_line(__doc__, "drop_on_wall_{angle:g}", angle=angle)
folder = options.output
epsilon, cells = (0.04, (30, 12)) if options.quick else (0.02, (60, 24))

mesh = eop.box((-1.25, 0), (1.25, 1), cells=cells)
floor = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1], 0))
ds = ufl.Measure("ds", domain=mesh, subdomain_data=meshtags(mesh, 1, np.sort(floor), 1))

phi = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="phi")
phi.interpolate(lambda x: np.tanh((0.5 - np.hypot(x[0], x[1])) / (np.sqrt(2) * epsilon)))

# Young's law: wetting the wall lowers its energy by the surface tension times cos θ.
tension = 2 * np.sqrt(2) / (3 * epsilon)
wall = -tension * np.cos(np.radians(options.angle)) * (3 * phi - phi**3) / 4
bulk = inner(grad(phi), grad(phi)) / 2 + (phi**2 - 1) ** 2 / (4 * epsilon**2)
flow = eop.GradientFlow(bulk * dx + wall * ds(1), phi, mobility=epsilon, conserved=True)

stepper = eop.Stepper(flow, dt=1e-6, tolerance=1e-4)
history = stepper.run(10, times=[0.01, 0.1, 1], output=folder, overwrite=options.overwrite)

measured = contact_angle(phi)
save_measured(folder, angle=measured)
eop.plot_field(phi, folder / "field.png", title=f"θ = {options.angle:g}°", overwrite=True)
say(f"The drop meets the wall at {measured:.2f}°, and Young's law gives {options.angle:g}°.")
say(f"{len(history) - 1} steps. See field.png and fields.pvd in {folder}")
