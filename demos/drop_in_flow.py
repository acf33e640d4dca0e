"""A drop in a channel, coupled both ways to a Stokes solve in plain DOLFINx.

The fluid carries the drop, and the drop's surface tension drives the fluid. At rest the pressure
jumps as Laplace's law says. Then the walls slide, and shear the drop.
"""

import numpy as np
import ufl
from _common import command_line, positive, save_measured, say
from _streamlines import draw_in_flow
from basix.ufl import element, mixed_element
from dolfinx import fem
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, assemble_vector
from petsc4py import PETSc
from ufl import div, dx, grad, inner, sym

import fem_eop as eop

options = command_line(
    __doc__,
    "drop_in_flow",
    epsilon=positive(float, "the width of the interface; default: 0.025"),
    cells=positive(int, "cells of degree 4 along the channel; default: 48"),
)
folder = options.output
epsilon, cells, end = (0.05, 24, 4) if options.quick else (0.025, 48, 8)
epsilon, cells = options.epsilon or epsilon, options.cells or cells
TENSION, RADIUS, SHEAR_RATE = 1, 0.5, 0.5

mesh = eop.box((-1.5, -1), (1.5, 1), cells=(cells, round(2 * cells / 3)), periodic=(True, False))
phi = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="phi")
phi.interpolate(lambda x: np.tanh((RADIUS - np.hypot(x[0], x[1])) / (np.sqrt(2) * epsilon)))

taylor_hood = [element("Q", "quadrilateral", 3, shape=(2,)), element("Q", "quadrilateral", 2)]
mixed = fem.functionspace(mesh, mixed_element(taylor_hood))
fluid = fem.Function(mixed)
velocity, pressure = ufl.split(fluid)

# One way: the velocity carries φ.
alpha0 = 3 * TENSION * epsilon / (2 * np.sqrt(2))
flow = eop.cahn_hilliard(
    phi, alpha0=alpha0, epsilon=epsilon, mobility=epsilon / 10, velocity=velocity
)
# The velocity lags by a step, which the error estimate cannot see: hence dt_max.
stepper = eop.Stepper(flow, dt=0.001, tolerance=1e-3, dt_max=epsilon * 2)

# The other way: μ∇φ is a force on the fluid. The term in pq fixes the pressure's constant.
(u, p), (v, q) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
stokes = fem.form((2 * inner(sym(grad(u)), grad(v)) - p * div(v) - q * div(u) - 1e-9 * p * q) * dx)
force = fem.form(flow.mu * inner(grad(phi), v) * dx)

sliding = fem.Function(mixed.sub(0).collapse()[0])
spaces = (mixed.sub(0), sliding.function_space)
on_walls = fem.locate_dofs_geometrical(spaces, lambda x: np.isclose(abs(x[1]), 1))
walls = fem.dirichletbc(sliding, on_walls, mixed.sub(0))

# The matrix never changes, so it is factorised once.
matrix = assemble_matrix(stokes, bcs=[walls])
matrix.assemble()
solver = PETSc.KSP().create(mesh.comm)
solver.setOperators(matrix)
solver.setType("preonly")
solver.getPC().setType("lu")
solver.getPC().setFactorSolverType("mumps")
solver.setErrorIfNotConverged(True)


def solve_stokes(_record=None):
    load = assemble_vector(force)
    apply_lifting(load, [stokes], [[walls]])
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    walls.set(load.array_w)
    solver.solve(load, fluid.x.petsc_vec)
    fluid.x.scatter_forward()
    load.destroy()


def integral(f):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(f * dx(degree=8))))


def mean(f, where):
    return integral(ufl.conditional(where, f, 0)) / integral(ufl.conditional(where, 1, 0))


stepper.run(3, output=folder, overwrite=options.overwrite, callback=solve_stokes)
x, y = ufl.SpatialCoordinate(mesh)
distance = ufl.sqrt(x**2 + y**2) / RADIUS
jump = mean(pressure, distance < 0.5) - mean(pressure, distance > 1.5)
laplace = TENSION / np.sqrt(integral(ufl.conditional(phi > 0, 1, 0)) / np.pi)
save_measured(folder, jump=jump, laplace=laplace)
say(f"At rest the pressure jumps by {jump:.4f}, and Laplace's σ/R is {laplace:.4f}.")

sliding.interpolate(lambda x: (SHEAR_RATE * x[1], 0 * x[1]))
solve_stokes()
history = stepper.run(end, times=range(4, end), output=folder, callback=solve_stokes)

draw_in_flow(phi, fluid.sub(0), folder / "field.png", title=f"t = {end}")
say(f"{len(history) - 1} steps in shear. See field.png and fields.pvd in {folder}")
