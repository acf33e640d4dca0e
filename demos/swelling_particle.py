"""A particle with three lobes takes up a solute, and swells by over a third in length."""

import numpy as np
import ufl
from _common import MPI, command_line, say
from dolfinx import fem
from dolfinx.mesh import DiagonalType, create_rectangle
from matplotlib.figure import Figure
from ufl import det, ds, dx, grad, inner, ln

import fem_eop as eop

options = command_line(__doc__, "swelling_particle")
folder, cells = options.output, 4 if options.quick else 20

# The rings of a square's mesh are bent into the outline r = 1 + 0.2 sin 3θ.
corners = [(-1, -1), (1, 1)]
mesh = create_rectangle(MPI.COMM_WORLD, corners, (cells, cells), diagonal=DiagonalType.crossed)
x, y, _ = mesh.geometry.x.T
ring, angle = np.maximum(abs(x), abs(y)), np.arctan2(y, x)
radius = ring * (1 + 0.2 * ring * np.sin(3 * angle))
x[:], y[:] = radius * np.cos(angle), radius * np.sin(angle)

c = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)), name="c")
u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (2,))), name="u")
c.x.array[:] = 0.05

# Energy densities are in kT per volume of a site. F is what the swelling leaves of the stretch.
shear, lame = 10, 10
stretch = ufl.Identity(2) + grad(u)
F = stretch / (1 + 0.4 * (c - 0.05))
elastic = shear / 2 * (inner(F, F) - 2) - shear * ln(det(F)) + lame / 2 * ln(det(F)) ** 2
mixing = c * ln(c) + (1 - c) * ln(1 - c)
flow = eop.GradientFlow(
    (mixing + elastic) * dx,
    c,
    mobility=c * (1 - c),
    conserved=True,
    source=5 * (0.95 - c) * ds,  # The surface takes up solute until it holds 0.95.
    equilibrium=u,
)

# Half the trace of Cauchy's stress is positive in tension.
stress = (shear * (inner(F, F) / 2 - 1) + lame * ln(det(F))) / det(stretch)
area = {"area": det(stretch) * dx}
stepper = eop.Stepper(flow, dt=1e-4, tolerance=1e-3, observe=area, fields={"stress": stress})
states, areas = {}, []
for end in (0.02, 0.15, 3):
    history = stepper.run(end, output=folder, overwrite=options.overwrite and not states)
    areas.extend(history["area"])
    states[end] = [eop.to_pyvista(each) for each in (u, c, stress)]

growth = np.sqrt(areas[-1] / areas[0])
say(f"Lengths have grown by the factor {growth:.4f}. A full particle without stress has 1.36.")
say(f"See field.png and fields.pvd in {folder}")

if mesh.comm.rank == 0:
    figure = Figure(figsize=(9, 5.4), dpi=100, layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey=True, subplot_kw={"aspect": 1})
    angle = np.linspace(0, 2 * np.pi, 200)
    outline = (1 + 0.2 * np.sin(3 * angle)) * np.array([np.cos(angle), np.sin(angle)])
    for (top, bottom), (t, (grid, solute, stresses)) in zip(panels.T, states.items(), strict=True):
        moved = (grid.points + grid["u"])[:, :2].T
        triangles = grid.triangulate().cells.reshape(-1, 4)[:, 1:]
        colours = {"triangles": triangles, "shading": "gouraud"}
        filling = top.tripcolor(*moved, solute["c"], clim=(0, 1), **colours)
        load = bottom.tripcolor(*moved, stresses["value"], cmap="coolwarm", clim=(-1, 1), **colours)
        top.set_title(f"t = {t}")
        for axes in (top, bottom):
            axes.plot(*outline, "k--", linewidth=0.8)
            axes.set_axis_off()
    figure.colorbar(filling, ax=panels[0], label="concentration c", shrink=0.85)
    figure.colorbar(load, ax=panels[1], label="mean stress", shrink=0.85, extend="both")
    figure.savefig(folder / "field.png")
