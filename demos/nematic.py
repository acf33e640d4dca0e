"""A nematic in a disc forms defects of charge ±½. They annihilate in pairs, until two are left."""

import numpy as np
import ufl
from _common import command_line, say
from _grids import sample
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from matplotlib.figure import Figure
from ufl import dx, grad, inner

import fem_eop as eop

options = command_line(__doc__, "nematic")
folder, radius, times = options.output, *((10, (5, 500)) if options.quick else (30, (10, 10000)))

# A square, bent into a disc.
mesh = eop.box((-1, -1), (1, 1), cells=(radius, radius))
corners = mesh.geometry.x[:, :2]
corners *= radius * np.sqrt(1 - corners[:, ::-1] ** 2 / 2)

space = fem.functionspace(mesh, ("Lagrange", 3, (2, 2), True))
Q, anchored = fem.Function(space, name="Q"), fem.Function(space)
eop.add_noise(Q, amplitude=0.1, seed=1)

# Q = S(nn − I/2), with the order S and the director n. At the rim, n lies along the rim.
x = ufl.SpatialCoordinate(mesh)
along = ufl.Identity(2) / 2 - ufl.outer(x, x) / radius**2
anchored.interpolate(fem.Expression(ufl.dev(along), space.element.interpolation_points))
mesh.topology.create_connectivity(1, 2)
rim = fem.locate_dofs_topological(space, 1, exterior_facet_indices(mesh.topology))

energy = ((2 * inner(Q, Q) - 1) ** 2 / 8 + inner(grad(Q), grad(Q)) / 2) * dx
flow = eop.GradientFlow(
    energy, Q, constraints=[ufl.eq(ufl.tr(Q), 0)], bcs=[fem.dirichletbc(anchored, rim)]
)
stepper = eop.Stepper(flow, dt=0.01, scheme="auto", tolerance=1e-3)

grid = np.linspace(-radius, radius, 300)
figure = Figure(figsize=(9, 4.8), dpi=110, layout="constrained")
for t, axes in zip(times, figure.subplots(1, 2), strict=True):
    history = stepper.run(t, output=folder, overwrite=options.overwrite and t == times[0])

    # This is S exp(2iθ), for a director at the angle θ. Add up its turns round each pixel.
    z = 2 * sample(Q[0, :], grid, grid) @ [1, 1j]
    loop = np.array([z[:-1, :-1], z[:-1, 1:], z[1:, 1:], z[1:, :-1]])
    turns = np.angle(np.roll(loop, -1, axis=0) * loop.conj()).sum(axis=0) / (2 * np.pi)
    middles = (grid[1:] + grid[:-1]) / 2
    plus, minus = (middles[np.argwhere(sign * turns > 0.5)[:, ::-1]] for sign in (1, -1))
    say(f"At t = {t}, {len(plus)} defects have the charge +½, and {len(minus)} have −½.")

    few = slice(4, None, 10)
    n = np.sqrt(z[few, few])
    axes.imshow(
        abs(z), "Greys_r", vmin=-0.5, vmax=1.1, origin="lower", extent=[-radius, radius] * 2
    )
    rods = {"headlength": 0, "headaxislength": 0, "headwidth": 1, "pivot": "middle", "scale": 36}
    axes.quiver(grid[few], grid[few], n.real, n.imag, width=0.003, **rods)
    axes.plot(*plus.T, "o", color="C3", label="+½")
    axes.plot(*minus.T, "^", color="C0", label="−½")
    axes.set_title(f"t = {t}")
    axes.set_axis_off()

distance = np.linalg.norm(plus, axis=1).mean() / radius
say(f"They lie {distance:.3f} radii from the centre. Theory has {5**-0.25:.3f} for a large disc.")
say(f"{len(history) - 1} steps. See field.png and fields.pvd in {folder}")
if mesh.comm.rank == 0:
    figure.legend(handles=axes.lines, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(folder / "field.png")
