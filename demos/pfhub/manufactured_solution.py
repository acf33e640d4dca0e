"""PFHub's benchmark 7a: orders in space and time, from a manufactured Allen-Cahn solution."""

import sys
from itertools import pairwise
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

from mpi4py import MPI

import numpy as np
import ufl
from _common import command_line, save_measured, say
from _errors import draw_errors
from dolfinx import fem
from ufl import div, dx, grad, inner, pi, sin, tanh

import fem_eop as eop

KAPPA = 0.0004


def make_space(degree, cells):
    mesh = eop.box((0, 0), (1, 0.5), cells=(cells, cells // 2), periodic=(True, False))
    return fem.functionspace(mesh, ("Lagrange", degree))


def distance(u, v):
    """The L² norm of u − v."""
    square = fem.form((u - v) ** 2 * dx(degree=2 * u.ufl_element().degree + 6))
    return np.sqrt(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(square)))


def solve(space, dt, end):
    """The field at the time `end`, and its error."""
    mesh = space.mesh
    time = fem.Constant(mesh, 0.0)
    (x, y), t = ufl.SpatialCoordinate(mesh), ufl.variable(time)
    height = 0.25 + 0.0075 * t * sin(8 * pi * x) + 0.03 * sin(22 * pi * x + 0.0625 * pi * t)
    exact = (1 - tanh((y - height) / np.sqrt(2 * KAPPA))) / 2
    exact_mu = 2 * exact * (1 - exact) * (1 - 2 * exact) - KAPPA * div(grad(exact))

    eta = fem.Function(space, name="eta")
    eta.interpolate(fem.Expression(exact, space.element.interpolation_points))
    bottom = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], 0))
    top = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], 0.5))
    flow = eop.GradientFlow(
        (eta**2 * (1 - eta) ** 2 + KAPPA / 2 * inner(grad(eta), grad(eta))) * dx,
        eta,
        source=ufl.diff(exact, t) + exact_mu,
        bcs=[fem.dirichletbc(1.0, bottom, space), fem.dirichletbc(0.0, top, space)],
    )
    eop.Stepper(flow, dt, time=time).run(end, progress=False)
    return eta, distance(eta, exact)


def tabulate(label, sizes, errors):
    """Print errors against h or dt, and return the order between the last two."""
    orders = np.diff(np.log(errors)) / np.diff(np.log(sizes))
    say(label)
    for size, error, order in zip(sizes, errors, ["", *map("{:.2f}".format, orders)], strict=True):
        say(f"{size:10.4g}{error:11.3e}{order:>7}")
    return orders[-1]


fine = {"action": "store_true", "help": "only degree 3, on finer meshes for a short time"}
options = command_line(__doc__, "pfhub_7a", fine=fine)
folder = options.output
if options.quick:
    end, short_step, meshes = 0.1, 0.025, {1: (96, 128), 2: (96, 128)}
    degree_in_time, cells_in_time, steps = 2, 64, [0.025, 0.0125, 0.00625]
else:
    end, short_step, meshes = 8, 0.1, {1: (128, 192, 256), 2: (96, 128, 160), 3: (64, 80, 96)}
    degree_in_time, cells_in_time, steps = 4, 96, [0.8, 0.4, 0.2, 0.1, 0.05]
if options.fine:
    # So short a run has too small an error in time to hide that of these meshes.
    end, short_step, steps = 0.025, 0.0025, []
    meshes = {3: (48, 64) if options.quick else (96, 128, 192, 256)}

rows, space_orders, in_space, in_time = [], {}, [], {}
for degree, counts in meshes.items():
    h, errors = 1 / np.array(counts), []
    for cells in counts:
        field, error = solve(make_space(degree, cells), short_step, end)
        errors.append(error)
        rows.append((degree, 1 / cells, short_step, error))
    space_orders[degree] = tabulate(f"Degree {degree}: h, error, order", h, errors)
    in_space.append({"degree": degree, "cells": counts, "errors": errors})

if steps:
    space = make_space(degree_in_time, cells_in_time)
    fields, errors = zip(*(solve(space, dt, end) for dt in steps), strict=True)
    tabulate("In time: dt, error, order", steps, errors)
    rows += [(degree_in_time, 1 / cells_in_time, *pair) for pair in zip(steps, errors, strict=True)]
    # The mesh's error hides that of the shortest steps, but cancels between two runs.
    changes = [distance(*pair) for pair in pairwise(fields)]
    time_order = tabulate("In time: dt, change on halving it, order", steps[:-1], changes)
    field, in_time = fields[-1], {"steps": steps, "errors": errors, "changes": changes}

if MPI.COMM_WORLD.rank == 0:
    np.savetxt(folder / "errors.csv", rows, "%.6g", ",", header="degree,h,dt,error", comments="")
    draw_errors(in_space, in_time, end, folder / "errors.png")
save_measured(folder, in_space=in_space, in_time=in_time)
eop.plot_field(field, folder / "field.png", title=f"PFHub 7a, t = {end}", overwrite=True)
say(f"See errors.csv, errors.png and field.png in {folder}")
