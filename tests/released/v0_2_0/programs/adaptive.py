import fem_eop as eop
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType


def drop(x, centre, radius):
    return np.tanh((radius - np.hypot(x[0] - centre[0], x[1] - centre[1])) / np.sqrt(2))


def build(mesh):
    phi = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)), name="phi")
    phi.interpolate(lambda x: drop(x, (100, 100), 12))
    return eop.allen_cahn(phi, alpha0=1, epsilon=1)


coarsest = eop.box((0, 0), (256, 256), (4, 4), cell_type=CellType.triangle)
flow = eop.AdaptiveFlow(build, coarsest, min_size=2)
area = {"area": lambda flow: (1 + flow.phi) / 2 * ufl.dx}
stepper = eop.Stepper(flow, dt=0.1, scheme="auto", tolerance=1e-4, observe=area)
history = stepper.run(40, times=[20], output="out")
print(history.nodes[[0, -1]])
eop.plot_field(flow.phi, "cells.png", cells=True)

def add_seed(flow):
    seed = fem.Function(flow.phi.function_space)
    seed.interpolate(lambda x: drop(x, (200, 60), 6))
    flow.phi.x.array[:] = np.maximum(flow.phi.x.array, seed.x.array)


flow.edit(add_seed)
stepper.run(45, output="out")
