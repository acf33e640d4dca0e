"""A spherical electrode particle takes up lithium at a steady rate, swells, and is stressed."""

import numpy as np
import ufl
from _common import command_line, save_measured, say
from dolfinx import fem
from matplotlib.figure import Figure
from ufl import ds, dx, inner, ln, tr

import fem_eop as eop

options = command_line(__doc__, "battery_particle")
folder = options.output

# Lengths are in radii, and energy densities in kT per volume of a lithium site.
mesh = eop.box(0, 1, cells=40)
r = ufl.SpatialCoordinate(mesh)[0]
space = fem.functionspace(mesh, ("Lagrange", 4))
c, u = fem.Function(space, name="c"), fem.Function(space, name="u")
c.x.array[:] = 0.05

# The radial displacement u stretches the two hoop directions by u/r.
young, poisson, swelling = 1000, 0.25, 0.015
strain = ufl.diag(ufl.as_vector([u.dx(0), u / r, u / r])) - swelling * c * ufl.Identity(3)
stress = (
    young / (1 + poisson) * (strain + poisson / (1 - 2 * poisson) * tr(strain) * ufl.Identity(3))
)
mixing = c * ln(c) + (1 - c) * ln(1 - c) + 3 * c * (1 - c) + 5e-4 * c.dx(0) ** 2
centre = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
flow = eop.GradientFlow(
    (mixing + inner(stress, strain) / 2) * dx,
    c,
    mobility=c * (1 - c),
    conserved=True,
    source=0.01 * ds(mesh),  # The centre has no area, so this is the flux through the surface.
    weight=4 * ufl.pi * r**2,
    equilibrium=u,
    equilibrium_bcs=[fem.dirichletbc(0.0, centre, space)],
)

stepper = eop.Stepper(flow, dt=1e-3, tolerance=1e-4)
points = np.array([[0.25], [1]])
table = fem.Expression(ufl.as_vector([r, c, stress[1, 1]]), points)
cells, profiles = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32), {}
for end in (3, 10) if options.quick else (3, 10, 17, 24):
    history = stepper.run(end, output=folder, overwrite=options.overwrite and end == 3)
    rows = np.vstack(mesh.comm.allgather(table.eval(mesh, cells).reshape(-1, 3)))
    profiles[history.mass[-1] / (4 * np.pi / 3)] = rows[np.argsort(rows[:, 0])].T

# In any elastic sphere, the hoop stress at the surface follows from the mean and the surface's c.
filling, (_, concentration, hoop) = list(profiles.items())[-1]
exact = young * swelling / (1 - poisson) * (filling - concentration[-1])
save_measured(folder, hoop=hoop[-1], exact=exact)
say(f"At a filling of {filling:.2f}, the surface has a hoop stress of {hoop[-1]:.4f}.")
say(f"The theory of an elastic sphere gives {exact:.4f}. See profiles.png in {folder}")

if mesh.comm.rank == 0:
    figure = Figure(figsize=(9, 3.6), dpi=110, layout="constrained")
    left, right = figure.subplots(1, 2)
    for mean, (radii, *values) in profiles.items():
        for axes, each in zip((left, right), values, strict=True):
            axes.plot(radii, each, label=f"{mean:.0%} full")
    left.set(xlabel="r", ylabel="concentration c")
    right.set(xlabel="r", ylabel="hoop stress")
    figure.legend(handles=left.lines, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(folder / "profiles.png")
