"""A circle of radius 40 shrinks to t = 400. The error is the RMS between the radii 18 and 50.

Arguments: the mesh (adaptive, box or triangles), the side, the degree, the size of the cells, the
tolerance, and perhaps the seconds after which to give up.
"""

import math
import os
import signal
import sys
import time

import problem  # isort: skip

from mpi4py import MPI  # noqa: F401 - before DOLFINx

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType
from scipy import sparse
from scipy.integrate import solve_ivp

import fem_eop as eop
from fem_eop.run.remeshing import Remeshing

RADIUS, END = 40, 400


def profile(r):
    return np.tanh((RADIUS - r) / np.sqrt(2))


def exact(radii):
    """By finite volumes in the radius alone."""
    faces, h = np.linspace(0, 64, 6401, retstep=True)
    r, slope = (
        faces[1:] - h / 2,
        sparse.diags_array([-1, 1], offsets=[0, 1], shape=(6399, 6400), dtype=float),
    )
    laplacian = -sparse.diags_array(1 / (r * h**2)) @ slope.T @ (faces[1:-1, None] * slope)
    solution = solve_ivp(
        lambda _, u: laplacian @ u + u - u**3,
        *((0, END), profile(r), "BDF", [END]),
        jac=lambda _, u: laplacian + sparse.diags_array(1 - 3 * u**2),
        rtol=1e-8,
        atol=1e-8,
    )
    return np.interp(radii, r, solution.y[:, 0])


def build(mesh):
    phi = fem.Function(fem.functionspace(mesh, ("Lagrange", int(degree))))
    phi.interpolate(lambda x: profile(np.hypot(x[0] - centre[0], x[1] - centre[1])))
    return eop.allen_cahn(phi, alpha0=1, epsilon=1)


def timed(method):
    def call(*arguments):
        began = time.perf_counter()
        method(*arguments)
        remeshes.append(time.perf_counter() - began)

    return call


def give_up(*_):
    problem.report(time=time.perf_counter() - began, reached=stepper.t if stepper else 0)
    os._exit(0)


kind, (side, degree, size, tolerance, limit, *_) = sys.argv[1], map(float, [*sys.argv[2:], 0])
stepper = None
signal.signal(signal.SIGALRM, give_up)
signal.alarm(math.ceil(limit))
Remeshing._move, remeshes, centre = timed(Remeshing._move), [], side / 2 + np.array([1.3, 0.4])
began, cells = time.perf_counter(), max(round(side / (size * (32 if kind == "adaptive" else 1))), 1)
cell_type = CellType.quadrilateral if kind == "box" else CellType.triangle
mesh = eop.box((0, 0), (side, side), (cells, cells), cell_type=cell_type)
flow = eop.AdaptiveFlow(build, mesh, min_size=1.1 * size) if kind == "adaptive" else build(mesh)
stepper, steps, started = (
    eop.Stepper(flow, 0.1, scheme="auto", tolerance=tolerance),
    0,
    time.perf_counter(),
)
while stepper.t < END:
    stepper.step(until=END)
    steps += 1
figures = {"time": time.perf_counter() - began, "set_up": started - began, "reached": stepper.t}
figures |= {"steps": steps, "nodes": len(flow.phi.x.array), "remeshing": sum(remeshes)}

radii, angles = np.random.default_rng(0).uniform((18**2, 0), (50**2, 2 * np.pi), (20_000, 2)).T
points = centre + (radii := radii**0.5)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
figures["error"] = np.sqrt(np.mean((eop.probe(flow.phi, points) - exact(radii)) ** 2))
problem.report(**figures)
