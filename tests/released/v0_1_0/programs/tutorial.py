import fem_eop as eop
import numpy as np
import ufl
from dolfinx import fem

mesh = eop.box((0, 0), (60, 60), cells=(12, 12), periodic=True)
c = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="c")
c.x.array[:] = 0.45
eop.add_noise(c, amplitude=0.01, seed=1)

well = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2
energy = (well + ufl.inner(ufl.grad(c), ufl.grad(c))) * ufl.dx
flow = eop.GradientFlow(energy, c, mobility=5, conserved=True)

stepper = eop.Stepper(flow, dt=0.01, tolerance=1e-4)
history = stepper.run(200, times=[20, 50], output="tutorial")

print(history[-1])
assert np.all(np.diff(history.energy) <= 0)
assert np.allclose(history.mass, history.mass[0], rtol=1e-12)

eop.plot_field(c, "tutorial/c.png", overwrite=True)
eop.plot_history(history, "tutorial/energy.png", overwrite=True)
