import fem_eop as eop
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary, meshtags

mesh = eop.box((-1, 0), (1, 1), cells=(12, 6))
space = fem.functionspace(mesh, ("Lagrange", 4))
phi = fem.Function(space, name="phi")
phi.interpolate(lambda x: np.tanh((0.5 - np.hypot(x[0], x[1])) / 0.07))

floor = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1], 0))
ds = ufl.Measure("ds", domain=mesh, subdomain_data=meshtags(mesh, 1, floor, 1))

epsilon = 0.05
sigma = 2 * np.sqrt(2) / (3 * epsilon)
bulk = (ufl.inner(ufl.grad(phi), ufl.grad(phi)) / 2 + (phi**2 - 1) ** 2 / (4 * epsilon**2)) * ufl.dx
wall = -sigma * np.cos(np.radians(60)) * (3 * phi - phi**3) / 4 * ds(1)
flow = eop.GradientFlow(bulk + wall, phi, conserved=True)
eop.Stepper(flow, dt=1e-6, tolerance=1e-4).run(1e-3)

dofs = fem.locate_dofs_topological(space, 1, floor)
reservoir = fem.dirichletbc(fem.Constant(mesh, 2.0), dofs, space)
flow = eop.GradientFlow(bulk, phi, conserved=True, mu_bcs=[reservoir])
history = eop.Stepper(flow, dt=1e-6, tolerance=1e-4).run(1e-4)

t = fem.Constant(mesh, 0.0)
shear = ufl.as_vector([ufl.SpatialCoordinate(mesh)[1] * ufl.sin(10 * t), 0])
flow = eop.GradientFlow(bulk, phi, mobility=1e-3, velocity=shear, source=0.1 * t * ds(1))
eop.Stepper(flow, dt=1e-3, tolerance=1e-4, time=t).run(0.1)
