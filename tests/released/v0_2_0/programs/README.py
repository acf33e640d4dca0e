import fem_eop as eop
import ufl
from dolfinx import fem

mesh = eop.box((0, 0), (64, 64), cells=(16, 16), periodic=True)
phi = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="phi")
eop.add_noise(phi, amplitude=0.1, seed=7)

well, slope = (1 - phi**2) ** 2 / 4, ufl.grad(phi) ** 2 / 2
flow = eop.GradientFlow((well + slope) * ufl.dx, phi, conserved=True)  # Cahn-Hilliard
stepper = eop.Stepper(flow, dt=0.1, scheme="auto", tolerance=1e-4)  # Step and order adapt.
history = stepper.run(500, times=[50, 200], output="out")
