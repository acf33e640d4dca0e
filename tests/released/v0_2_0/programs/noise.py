import fem_eop as eop
from dolfinx import fem
from ufl import dx, grad, inner

mesh = eop.box(0, 100, cells=50)
c = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)), name="c")
flow = eop.GradientFlow((c**2 + inner(grad(c), grad(c))) / 2 * dx, c, temperature=0.01)
history = eop.Stepper(flow, dt=0.1, scheme="cn", seed=3).run(20)
print(history.energy[50:].mean())  # About kT/2 for each of the 101 nodes.
