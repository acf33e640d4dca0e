"""A ferroelectric crystal without electrodes forms domains that close their flux."""

import numpy as np
from _common import command_line, say
from _grids import sample
from dolfinx import fem
from matplotlib.figure import Figure
from ufl import dot, dx, grad, inner

import fem_eop as eop

PERMITTIVITY = 0.5

options = command_line(__doc__, "ferroelectric")
folder, side, end = options.output, *((24, 60) if options.quick else (64, 50))

mesh = eop.box((0, 0), (side, side), cells=(side // 2, side // 2))
P = fem.Function(fem.functionspace(mesh, ("Lagrange", 3, (2,))), name="P")
eop.add_noise(P, amplitude=0.1, seed=1)
potential = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)), name="potential")
E = -grad(potential)

# The four wells are at P = (±1, 0) and (0, ±1).
landau = (dot(P, P) - 1) ** 2 / 4 + P[0] ** 2 * P[1] ** 2
# At its maximum, div(εE + P) = 0, and no flux leaves the crystal.
electric = -dot(P, E) - PERMITTIVITY / 2 * dot(E, E)
energy = (landau + inner(grad(P), grad(P)) / 2 + electric) * dx
flow = eop.GradientFlow(energy, P, equilibrium=potential)

stepper = eop.Stepper(flow, dt=0.01, scheme="auto", tolerance=1e-3, fields={"E": E})
frames = np.linspace(0, end, 11)
history = stepper.run(end, times=frames, output=folder, overwrite=options.overwrite)

say(f"{len(history) - 1} steps. See field.png, and fields.pvd with P and E, in {folder}")

x, few = (np.arange(300) + 0.5) * side / 300, slice(7, None, 15)
px, py = sample(P, x, x).transpose(2, 0, 1)
strength = np.linalg.norm(sample(E, x, x), axis=2)
if mesh.comm.rank == 0:
    figure = Figure(figsize=(9.4, 4.4), dpi=100, layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    square = {"origin": "lower", "extent": (0, side, 0, side)}
    # A colour for each well, which fades to white in the walls.
    shares = np.maximum(np.stack([px, py, -px, -py], axis=-1), 0) ** 2
    inks = [[0.05, 0.4, 0.7], [0.5, 0.2, 0.5], [0.65, 0.4, 0.15], [0.03, 0.12, 0.55]]
    left.imshow(np.clip(1 - shares @ inks, 0, 1), **square)
    left.quiver(x[few], x[few], px[few, few], py[few, few], pivot="middle", scale=28)
    left.set(title=f"The polarisation at t = {end}", xlabel="x", ylabel="y")
    figure.colorbar(right.imshow(strength, "magma", vmin=0, vmax=0.5, **square), extend="max")
    right.set(title="The strength of the electric field", xlabel="x")
    figure.savefig(folder / "field.png")
