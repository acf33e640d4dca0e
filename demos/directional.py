"""An alloy freezes in a moving temperature gradient, and its front breaks up into cells.

The model is that of Echebarria, Folch, Karma and Plapp (2004).
"""

import numpy as np
import ufl
from _common import command_line, save_measured, say
from _solidification import A2, fourfold, free_energy
from dolfinx import fem
from ufl import dx, grad, inner

import fem_eop as eop

options = command_line(
    __doc__,
    "directional",
    planar={"action": "store_true", "help": "follow a flat front, on a 1D mesh"},
    trapping={"action": "store_true", "help": "leave out the anti-trapping current"},
)
folder, k, D, V = options.output, 0.3, 5, 0.25
if options.planar:
    mesh, end = eop.box(0, 300, cells=150), 30 if options.quick else 600
else:
    sides, end = ((48, 16), 10) if options.quick else ((208, 64), 400)
    mesh = eop.box((0, 0), sides, cells=[round(side / 3.2) for side in sides])
space = fem.functionspace(mesh, ("Lagrange", 4))
phi, U = fem.Function(space, name="phi"), fem.Function(space, name="U")


def ahead(x):
    """The distance from the first front, which has a ripple in 2D."""
    return x[0] - 20 - (not options.planar) * np.cos(2 * np.pi * x[1] / 32)


phi.interpolate(lambda x: -np.tanh(ahead(x) / np.sqrt(2)))
U.interpolate(lambda x: np.minimum(np.exp(-V * ahead(x) / D), 1) - 1)

# U measures the solute's chemical potential, and θ the temperature.
t = fem.Constant(mesh, 0.0)
theta = (ufl.SpatialCoordinate(mesh)[0] - 20 - V * t) / 100
a = 1 if options.planar else fourfold(phi, 0.02)
capacity, solute = (1 + k - (1 - k) * phi) / 2, 1 + (1 - k) * U
flux = -D * ufl.max_value(1 - phi, 0) / 2 * grad(U)
if not options.trapping:
    # A wide interface would trap solute. This current sends it back to the liquid.
    normal = -grad(phi) / ufl.sqrt(inner(grad(phi), grad(phi)) + 1e-10)
    flux += solute * eop.rate(phi) * normal / (2 * np.sqrt(2))
flow = eop.GradientFlow(
    free_energy(phi, a, D / A2 * (eop.frozen(U) + theta)) * dx,
    [phi, U],
    mobility=[1 / a**2, 0],
    source=[None, (1 - capacity) * eop.rate(U) + solute * eop.rate(phi) / 2],
    flux=[None, flux],
)

concentration = capacity * solute / k
stepper = eop.Stepper(
    flow,
    dt=0.01,
    tolerance=3e-5 if options.planar else 1e-3,
    time=t,
    observe={"solid": (1 + phi) / 2 * dx, "solute": concentration * dx},
    fields={"concentration": concentration},
)
history = stepper.run(end, times=[end / 2], output=folder, overwrite=options.overwrite)

if options.planar:
    front = (history["solid"][-1] - 20 - V * end) / 100
    say(f"The front is at θ = {front:.4f}. A sharp, steady one is at 0.")
    save_measured(folder, front=front)
drift = np.ptp(history["solute"]) / history["solute"][0]
say(f"{len(history) - 1} steps. The solute has changed by {drift:.1e} of itself.")
eop.plot_field(
    concentration, folder / "field.png", title=f"Concentration at t = {end}", overwrite=True
)
say(f"See field.png and fields.pvd in {folder}")
