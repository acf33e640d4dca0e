import fem_eop as eop
import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner, sym, tr

mesh = eop.box((0, 0), (32, 32), cells=(8, 8), periodic=True)
c = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="c")
c.interpolate(lambda x: 0.5 + 0.05 * np.cos(np.pi * x[0] / 8))
u = fem.Function(fem.functionspace(mesh, ("Lagrange", 4, (2,))), name="u")


def elastic(strain):
    return 25 * tr(strain) ** 2 + 50 * inner(strain, strain)


chemical = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + inner(grad(c), grad(c))
strain = sym(grad(u)) - 0.04 * (c - 0.5) * ufl.Identity(2)
flow = eop.GradientFlow((chemical + elastic(strain)) * dx, c, conserved=True, equilibrium=u)
eop.Stepper(flow, dt=0.01, tolerance=1e-4).run(20, output="coherent")

from dolfinx.mesh import locate_entities_boundary

bar = eop.box((0, 0), (32, 8), cells=(8, 2))
eta = fem.Function(fem.functionspace(bar, ("Lagrange", 4)), name="eta")
eta.interpolate(lambda x: 1 - np.tanh(x[0] / 2 - 8))
V = fem.functionspace(bar, ("Lagrange", 4, (2,)))
w = fem.Function(V, name="w")

left = locate_entities_boundary(bar, 1, lambda x: np.isclose(x[0], 0))
roller = fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 1, left), V.sub(0))
pressure = fem.Constant(bar, 0.1)
density = (eta * (2 - eta)) ** 2 / 8 + inner(grad(eta), grad(eta))
energy = (density + elastic(sym(grad(w)) - 0.01 * eta * ufl.Identity(2))) * dx
energy += pressure * ufl.dot(w, ufl.FacetNormal(bar)) * ufl.ds
pressed = eop.GradientFlow(energy, eta, equilibrium=w, equilibrium_bcs=[roller])
eop.Stepper(pressed, dt=0.01, tolerance=1e-4).run(5)

mean = fem.Constant(mesh, np.zeros((2, 2)))
energy = (chemical + elastic(strain + sym(mean))) * dx
free = eop.GradientFlow(energy, c, conserved=True, equilibrium=[u, mean])
eop.Stepper(free, dt=0.01, tolerance=1e-4).run(1)
print(mean.value)

trace = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="trace of the stress")
points = trace.function_space.element.interpolation_points
trace.interpolate(fem.Expression(200 * tr(strain + sym(mean)), points))
eop.plot_field(trace, "stress.png")
