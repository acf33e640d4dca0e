"""A bubble rises through a heavier liquid: case 1 of Hysing and others (2009).

The flow is a Navier-Stokes solve in plain DOLFINx, which the stepper calls before each step.
"""

import numpy as np
import ufl
from _common import command_line, save_measured, say
from _navier_stokes import Fluid
from dolfinx import fem
from ufl import dx, grad, inner

import fem_eop as eop

options = command_line(__doc__, "rising_bubble")
folder, (epsilon, cells, end) = options.output, (0.04, 5, 0.2) if options.quick else (0.015, 12, 3)

# The right half of the column. φ is 1 in the bubble.
mesh = eop.box((0, 0), (0.5, 2), cells=(cells, 4 * cells))
phi = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="phi")
phi.interpolate(lambda x: np.tanh((0.25 - np.hypot(x[0], x[1] - 0.5)) / (np.sqrt(2) * epsilon)))

fluid, tension = Fluid(mesh, 0.5, 2), 24.5
interface = epsilon / 2 * inner(grad(phi), grad(phi)) + (phi**2 - 1) ** 2 / (4 * epsilon)
flow = eop.GradientFlow(
    3 * tension / (2 * np.sqrt(2)) * interface * dx,
    phi,
    conserved=True,
    # Nearly 0 in the phases, so that the bubble does not dissolve.
    mobility=2e-3 * epsilon * ((1 - phi**2) ** 2 + 1e-3),
    velocity=fluid.velocity,
)

# The fluid sees the fields at the time for which it is solved, which keeps the second order.
gas = ufl.min_value(ufl.max_value((1 + flow.predicted) / 2, 0), 1)
density = 1000 - 900 * gas
capillary = -flow.predicted * grad(flow.predicted_mu)
fluid.set_up(density, 10 - 9 * gas, capillary + density * ufl.as_vector([0, -0.98]))

inside = ufl.conditional(phi > 0, 1, 0)
measure, height = dx(degree=12), ufl.SpatialCoordinate(mesh)[1]
stepper = eop.Stepper(
    flow,
    dt=1e-3,
    tolerance=3e-4,
    before_step=fluid.solve,
    observe={
        "area": inside * measure,
        "moment": inside * height * measure,
        "momentum": inside * fluid.velocity[1] * measure,
    },
    fields={"velocity": fluid.velocity},
)
times = np.linspace(0, end, 7)
history = stepper.run(
    end, times=times, output=folder, overwrite=options.overwrite, callback=fluid.accept
)

speed, centre = history["momentum"] / history["area"], history["moment"] / history["area"]
peak, when = speed.max(), history.t[speed.argmax()]
say(f"{len(history) - 1} steps. The speed peaks at {peak:.4f}, at t = {when:.2f}.")
say(f"At t = {end} the centre is at {centre[-1]:.4f}.")
save_measured(folder, peak=peak, when=when, height=centre[-1])
eop.plot_field(phi, folder / "field.png", title=f"t = {end}", overwrite=True)
eop.plot_field(fluid.velocity, folder / "velocity.png", title="Velocity", overwrite=True)
say(f"See field.png, velocity.png and fields.pvd in {folder}")
