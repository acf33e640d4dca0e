import fem_eop as eop
import numpy as np
from dolfinx import fem
from ufl import dx, grad, inner

mesh = eop.box(0, 64, cells=20)
space = fem.functionspace(mesh, ("Lagrange", 4))
phi, U = fem.Function(space, name="phi"), fem.Function(space, name="U")
phi.interpolate(lambda x: -np.tanh((x[0] - 8) / np.sqrt(2)))
U.x.array[:] = -0.5

D, lam = 2, 3.2
interface = inner(grad(phi), grad(phi)) / 2 + (phi**2 - 1) ** 2 / 4
drive = lam * eop.frozen(U) * (phi - 2 * phi**3 / 3 + phi**5 / 5)
energy = (interface + drive + D / 2 * inner(grad(U), grad(U))) * dx
flow = eop.GradientFlow(energy, [phi, U], source=[None, eop.rate(phi) / 2])
eop.Stepper(flow, dt=0.01, tolerance=1e-4).run(20)

chi, k = 0.9 - 0.1 * phi, D * (3 + phi) / 2
flow = eop.GradientFlow(
    (interface + drive) * dx,
    [phi, U],
    source=[None, (1 - chi) * eop.rate(U) + eop.rate(phi) / 2],
    flux=[None, -k * grad(U)],
)
eop.Stepper(flow, dt=0.01, tolerance=1e-4).run(20)

held = eop.GradientFlow(interface * dx, phi, source=5e4 * (0.5 - phi))
history = eop.Stepper(held, dt=0.01, tolerance=1e-4).run(20)
