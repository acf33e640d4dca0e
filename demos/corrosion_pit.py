"""A pit grows under a hole in a metal's passive film, with Butler-Volmer kinetics."""

import numpy as np
import ufl
from _common import command_line, positive, say
from _grids import sample
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid
from ufl import dot, dx, exp, grad

import fem_eop as eop

# Potentials are in RT/zF. A unit of charge dissolves a unit of volume.
APPLIED, EXCHANGE, CONDUCTIVITY, WIDTH = 6, 0.1, 4, 0.25

hole = positive(float, "the half-width of the hole in the film (default: 3)") | {"default": 3}
options = command_line(__doc__, "corrosion_pit", hole=hole)
folder, side, end = options.output, *((8, 3) if options.quick else (20, 20))

# Half of the pit, under the film at y = 0. The metal has φ = 1, and the electrolyte φ = 0.
mesh = eop.box((0, -side), (side, 0), cells=(side, side))
space = fem.functionspace(mesh, ("Lagrange", 3))
phi, potential = fem.Function(space, name="phi"), fem.Function(space, name="potential")
phi.interpolate(
    lambda x: 1 / (1 + np.exp((2 - np.hypot(np.maximum(x[0] - options.hole, 0), x[1])) / WIDTH))
)
mouth = fem.locate_dofs_geometrical(
    space, lambda x: np.isclose(x[1], 0) & (x[0] < options.hole + 1e-9)
)
bath = fem.dirichletbc(0.0, mouth, space)

metal = phi**2 * (3 - 2 * phi)
surface = ufl.sqrt(dot(grad(metal), grad(metal)) + 1e-16)  # The interface's area per volume
anodic, cathodic = (EXCHANGE * exp(sign * (APPLIED - potential) / 2) for sign in (1, -1))
# The potential minimises these two terms. They are frozen, so they exert no force on φ.
ohmic = CONDUCTIVITY * eop.frozen(1 - metal + 1e-6) / 2 * dot(grad(potential), grad(potential))
kinetic = eop.frozen(surface) * 2 * (anodic + cathodic)
interface = (phi**2 * (1 - phi) ** 2 + WIDTH**2 * dot(grad(phi), grad(phi))) / 2
flow = eop.GradientFlow(
    (interface + ohmic + kinetic) * dx,
    phi,
    conserved=True,
    source=-surface * (anodic - cathodic),
    equilibrium=potential,
    equilibrium_bcs=[bath],
    quadrature_degree=7,  # One rule for the current in the energy and in the source
)

current = {"current": lambda flow: -eop.reaction(flow, bath)}
stepper = eop.Stepper(flow, dt=0.01, tolerance=1e-3, observe=current)
frames = np.linspace(0, end, 6)
history = stepper.run(end, times=frames, output=folder, overwrite=options.overwrite)

lost = history.mass[0] - history.mass
charge = cumulative_trapezoid(history["current"], history.t, initial=0)
say(f"{len(history) - 1} steps. The metal has lost a volume of {lost[-1]:.2f}.")
say(f"The charge through the hole is {charge[-1]:.2f}. See field.png and fields.pvd in {folder}")

x = np.linspace(0, side, 200)
solid, drop = (sample(each, x, x - side) for each in (phi, potential))
if mesh.comm.rank == 0:
    figure = Figure(figsize=(10, 3.5), dpi=100, layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    for half in (x, -x):
        colours = left.contourf(half, x - side, drop, np.linspace(0, 4, 17))
        left.contourf(half, x - side, solid, [0.5, 2], colors="0.8")
        film = half[x >= options.hole]
        left.plot(film, 0 * film, "k", linewidth=5, solid_capstyle="butt", clip_on=False)
    left.set(title=f"The pit at t = {end}", xlabel="x", ylabel="y", aspect=1)
    left.locator_params(axis="y", nbins=4)
    left.text(1 - side, 1 - side, "metal")
    figure.colorbar(colours, label="potential of the electrolyte", shrink=0.8)
    right.plot(history.t, lost, label="volume lost")
    right.plot(history.t, charge, "k--", label="charge passed")
    right.set(title="Faraday's law", xlabel="t")
    right.legend(frameon=False)
    figure.savefig(folder / "field.png")
