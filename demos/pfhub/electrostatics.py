"""PFHub's benchmark 6: a charged mixture separates between two electrodes.

6a is a square, and 6b has a half disc for its right half.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

import numpy as np
from _common import MESHES, command_line, save_measured, say
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from ufl import dx, grad, inner

import fem_eop as eop


def first_field(x):
    x, y = x[:2]
    squared = (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    skewed = np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
    return 0.5 + 0.04 * (np.cos(0.2 * x) * np.cos(0.11 * y) + squared + skewed)


choice = {"choices": ["6a", "6b"], "default": "6a", "help": "default: 6a"}
options = command_line(__doc__, "pfhub_{benchmark}", benchmark=choice)
benchmark, folder = options.benchmark, options.output

if benchmark == "6a":
    mesh, degree = eop.box((0, 0), (100, 100), cells=(25, 25)), 4
    is_right = lambda x: np.isclose(x[0], 100)  # noqa: E731
else:
    mesh, degree = eop.read_mesh(MESHES / "pfhub_dome.msh").mesh, 3
    is_right = lambda x: x[0] > 50 - 1e-6  # noqa: E731
space = fem.functionspace(mesh, ("Lagrange", degree))
c, potential, applied = (fem.Function(space, name=name) for name in ("c", "Phi", "applied"))
c.interpolate(first_field)
applied.interpolate(lambda x: np.sin(x[1] / 7))
left, right = (
    fem.locate_dofs_topological(space, 1, locate_entities_boundary(mesh, 1, marker))
    for marker in (lambda x: np.isclose(x[0], 0), is_right)
)

chemical = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + inner(grad(c), grad(c))
charge, permittivity = 0.09 * c, 90
# Its maximum in the potential is Poisson's equation.
electric = charge * potential - permittivity / 2 * inner(grad(potential), grad(potential))
flow = eop.GradientFlow(
    (chemical + electric) * dx,
    c,
    mobility=5,
    conserved=True,
    equilibrium=potential,
    equilibrium_bcs=[fem.dirichletbc(0.0, left, space), fem.dirichletbc(applied, right)],
)

# PFHub asks for this sum, which is not the energy that the flow lowers.
reported, rows = fem.form((chemical + charge * potential / 2) * dx), []
stepper = eop.Stepper(flow, dt=0.01, tolerance=1e-5)
for end in (0, 5) if options.quick else (0, 5, 10, 20, 50, 100, 200, 400):
    history = stepper.run(end, output=folder, overwrite=options.overwrite and end == 0)
    rows.append((end, mesh.comm.allreduce(fem.assemble_scalar(reported))))
    say(f"t = {end:3}: PFHub's free energy is {rows[-1][1]:.2f}")

save_measured(folder, reported=rows)
if mesh.comm.rank == 0:
    np.savetxt(
        folder / "free_energy.csv", rows, "%.12g", ",", header="time,free_energy", comments=""
    )
for function, name in ((c, "field"), (potential, "potential")):
    title = f"PFHub {benchmark}, t = {end}"
    eop.plot_field(function, folder / f"{name}.png", title=title, overwrite=True)
say(f"See free_energy.csv, field.png, potential.png and fields.pvd in {folder}")
