"""Vortices that annihilate, with their set-up. Argument: "vector", or "list" for its components."""

import sys

from mpi4py import MPI

import ufl
from dolfinx import fem
from problem import report

import fem_eop as eop

mesh = eop.box((0, 0), (128, 128), (32, 32), periodic=True)
parts = [fem.Function(fem.functionspace(mesh, ("Lagrange", 4))) for _ in range(2)]
for seed, part in enumerate(parts):
    eop.add_noise(part, amplitude=0.1, seed=seed)
field, m = parts, ufl.as_vector(parts)
if sys.argv[1] == "vector":
    field = m = fem.Function(fem.functionspace(mesh, ("Lagrange", 4, (2,))))
    m.x.array[0::2], m.x.array[1::2] = (part.x.array for part in parts)
start = MPI.Wtime()
energy = ((1 - ufl.dot(m, m)) ** 2 / 4 + ufl.inner(ufl.grad(m), ufl.grad(m)) / 2) * ufl.dx
history = eop.Stepper(eop.GradientFlow(energy, field), 0.01, scheme="auto", tolerance=1e-4).run(200)
report(time=MPI.Wtime() - start, steps=len(history.t), energy=history.energy[-1])
