import fem_eop as eop
import ufl
from dolfinx import fem
from ufl import dx, grad, inner, ln

mesh = eop.box((0, 0), (1, 1), cells=(8, 8))
space = fem.functionspace(mesh, ("Lagrange", 4))
c = fem.Function(space, name="c")
c.x.array[:] = 0.5
eop.add_noise(c, amplitude=0.01, seed=1)

chi = fem.Constant(mesh, 2.5)
mixing = c * ln(c) + (1 - c) * ln(1 - c) + chi * c * (1 - c)
energy = (mixing + 1e-3 * inner(grad(c), grad(c))) * dx
flow = eop.GradientFlow(energy, c, mobility=c * (1 - c), conserved=True)
eop.Stepper(flow, dt=1e-3, tolerance=1e-4).run(0.5)

print(flow)
by_hand = eop.GradientFlow(energy, c, conserved=True, auxiliaries=[(1, ufl.sqrt(mixing + 1))])

eta = fem.Function(space, name="eta")
eta.interpolate(lambda x: x[0])
coupling = (eta**2 * (1 - eta) ** 2 + (c - eta) ** 2 + 1e-2 * inner(grad(eta), grad(eta))) * dx
pair = eop.GradientFlow(energy + coupling, [c, eta], mobility=[0.01, 5], conserved=[True, False])
record = eop.Stepper(pair, dt=1e-3, tolerance=1e-4).step()

kept = eop.GradientFlow(energy, c, constraints=[c * dx])
eop.Stepper(kept, dt=1e-3, tolerance=1e-4).run(0.1)
print(kept.multipliers[0].value)

line = eop.box(0, 20, cells=10)
drop = fem.Function(fem.functionspace(line, ("Lagrange", 4)))
drop.interpolate(lambda x: 1 - 2 * x[0] ** 8 / (x[0] ** 8 + 10**8))
r = ufl.SpatialCoordinate(line)[0]
sphere = eop.allen_cahn(drop, alpha0=1, epsilon=1, weight=4 * ufl.pi * r**2)
eop.Stepper(sphere, dt=0.01, tolerance=1e-4).run(10)
