"""A triple junction moves between two walls, at a speed that its three energies set."""

import numpy as np
import ufl
from _common import command_line, positive, save_measured, say
from _grids import sample
from dolfinx import fem
from matplotlib.figure import Figure
from ufl import dot, dx, grad

import fem_eop as eop

gamma = positive(float, "the energy between phases 1 and 2, up to 1.5; the others have 1")
options = command_line(__doc__, "triple_junction", gamma={**gamma, "default": 1.4})
folder, gamma = options.output, options.gamma
if gamma > 1.5:
    raise SystemExit("--gamma must be at most 1.5: a sharper junction needs a larger, finer mesh.")
width, height, spacing, end = (20, 18, 0.4, 90) if options.quick else (32, 28, 0.25, 240)

mesh = eop.box((0, 0), (width, height), cells=(round(width / spacing), round(height / spacing)))
space = fem.functionspace(mesh, ("Lagrange", 1))
phases = a, b, c = [fem.Function(space, name=f"phi{i}") for i in (1, 2, 3)]
c.interpolate(lambda x: np.clip(0.5 + (x[1] - height + 4) / 4, 0, 1))
a.interpolate(lambda x: np.clip(0.5 - (x[0] - width / 2) / 4, 0, 1))
a.x.array[:] *= 1 - c.x.array
b.x.array[:] = 1 - c.x.array - a.x.array


def boundary(p, q):
    return 4 * p * q / np.pi**2 - dot(grad(p), grad(q))


# The last term keeps each phase out of the boundary between the other two.
energy = (gamma * boundary(a, b) + boundary(a, c) + boundary(b, c) + 3 * a * b * c) * dx
flow = eop.GradientFlow(energy, phases, bounds=(0, None), constraints=[ufl.eq(a + b + c, 1)])
stepper = eop.Stepper(flow, dt=0.01, scheme="auto", tolerance=1e-4)

# The junction is on the middle line, where phase 3 has a third. Its speed is steady only late.
x, y, places = np.linspace(0, width, 401), np.linspace(0, height, 321), []
for t in (2 * end / 3, end):
    history = stepper.run(t, output=folder, overwrite=options.overwrite and t < end)
    places.append(np.interp(1 / 3, sample(c, [width / 2], y).ravel(), y))

theta = 2 * np.arccos(gamma / 2)
speed, exact = (places[0] - places[1]) / (end / 3), (np.pi - theta) / width
excess = mesh.comm.allgather(np.abs(a.x.array + b.x.array + c.x.array - 1).max())
save_measured(folder, speed=speed, exact=exact, spacing=spacing, excess=max(excess))
say(f"The junction moves at {speed:.5f}. With sharp boundaries it would move at {exact:.5f}.")
say(f"{len(history) - 1} steps. See field.png and fields.pvd in {folder}")

fractions = sample(ufl.as_vector(phases), x, y)
if mesh.comm.rank == 0:
    figure = Figure(figsize=(5.5, 4.6), dpi=110, layout="constrained")
    axes = figure.subplots()
    colours = fractions @ [[0.35, 0.6, 0.85], [0.95, 0.6, 0.3], [0.93, 0.93, 0.9]]
    axes.imshow(colours, origin="lower", extent=(0, width, 0, height))
    # The steady shape of sharp boundaries, placed to give phase 3 the same area.
    shape = np.log(np.cos(exact * np.minimum(x, width - x))) / exact
    shape += height - history.mass[-1, 2] / width - shape.mean()
    axes.plot(x, shape, "k--", [width / 2] * 2, [0, shape.min()], "k--", linewidth=1)
    for label, place in {"1": (0.2, 0.15), "2": (0.8, 0.15), "3": (0.5, 0.8)}.items():
        axes.text(*place, f"Phase {label}", transform=axes.transAxes, ha="center")
    axes.set(title=f"t = {end}", xlabel="x", ylabel="y")
    figure.savefig(folder / "field.png")
