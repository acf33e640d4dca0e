"""A polycrystal of 30 grains, with one field for each, against von Neumann's and Mullins's law.

A grain with n sides changes its area at the rate (πMκ/3)(n − 6), whatever its size and shape.
"""

import numpy as np
from _common import command_line, save_measured, say
from dolfinx import fem
from ufl import TestFunction, dx, grad, inner

import fem_eop as eop

KAPPA, MOBILITY = 1.0, 1.0
# The interval between measurements, and the area below which a grain is mostly boundary.
INTERVAL, SMALLEST = 10, 50

options = command_line(__doc__, "grain_growth")
count, side, end = (12, 72, 50) if options.quick else (30, 120, 120)

mesh = eop.box((0, 0), (side, side), cells=(side // 3, side // 3), periodic=True)
space = fem.functionspace(mesh, ("Lagrange", 4))
grains = [fem.Function(space, name=f"eta{i}") for i in range(count)]

# Voronoi cells about random centres, with soft edges.
centres = np.random.default_rng(4).uniform(0, side, (count, 1, 2))
offsets = (space.tabulate_dof_coordinates()[:, :2] - centres + side / 2) % side - side / 2
nearness = np.exp(-0.7 * np.linalg.norm(offsets, axis=2))
for grain, share in zip(grains, nearness / nearness.sum(axis=0), strict=True):
    grain.x.array[:] = share

# Fan and Chen's energy, added up grain by grain.
density = 1 / 4
for i, eta in enumerate(grains):
    overlap = 1.5 * eta**2 * sum(other**2 for other in grains[:i])
    density += eta**4 / 4 - eta**2 / 2 + overlap + KAPPA / 2 * inner(grad(eta), grad(eta))
stepper = eop.Stepper(
    eop.GradientFlow(density * dx, grains, mobility=MOBILITY), 0.1, tolerance=1e-3
)

volumes = fem.assemble_vector(fem.form(TestFunction(space) * dx)).array
areas, sides = [], []
# The corners take until t = 20 to reach their angles of 120°.
for t in range(20, end + 1, INTERVAL):
    stepper.run(t)
    squares = np.array([grain.x.array for grain in grains]) ** 2
    areas.append(mesh.comm.allreduce(squares / squares.sum(axis=0) @ volumes))
    sides.append((mesh.comm.allreduce(squares * volumes @ squares.T) > 0.02).sum(axis=1) - 1)

areas, sides = np.array(areas), np.array(sides)
is_steady = (sides[1:] == sides[:-1]) & (areas[1:] > SMALLEST)
rates = np.diff(areas, axis=0)[is_steady] / INTERVAL
slope, exact = np.polyfit(sides[1:][is_steady] - 6, rates, 1)[0], np.pi * MOBILITY * KAPPA / 3
say(f"dA/dt = {slope:.3f} (n − 6) from {len(rates)} rates. The law has {exact:.3f}.")
save_measured(options.output, slope=slope, exact=exact, rates=len(rates))

order = fem.Function(space, name="sum of η²")
order.x.array[:] = squares.sum(axis=0)
eop.plot_field(order, options.output / "field.png", title=f"t = {end}", overwrite=True)
