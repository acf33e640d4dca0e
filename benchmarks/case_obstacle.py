"""Separation and coarsening from one start. Arguments: the model, the cell and the well.

The two wells give the same surface tension, and interfaces about 8 nodes wide.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problem import report

import fem_eop as eop

model, cell, well = sys.argv[1:]
mesh = eop.box((0, 0), (64, 64), (160, 160), cell_type=CellType[cell])
u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
waves = np.array([[0.7, 0.5], [0.3, 0.6], [0.61, -0.13], [0.1, 0.23], [-0.17, 0.09]])
u.interpolate(lambda x: 0.1 * np.sin(waves @ x[:2]).sum(axis=0))
density = (1 - u**2) / 2 if well == "obstacle" else 0.7 * (1 - u**2) ** 2
flow = eop.GradientFlow(
    (density + ufl.grad(u) ** 2 / 2) * ufl.dx,
    u,
    conserved=model == "cahn_hilliard",
    bounds=(-1, 1) if well == "obstacle" else None,
)
stepper = eop.Stepper(flow, 0.01, scheme="auto", tolerance=1e-3)
start = MPI.Wtime()
history = stepper.run(100)
report(time=MPI.Wtime() - start, steps=len(history.t), iterations=int(history.iterations.sum()))
