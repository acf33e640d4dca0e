import fem_eop as eop
import numpy as np
from dolfinx import fem
from ufl import dx, grad

mesh = eop.box((0, 0), (24, 24), cells=(6, 6), periodic=True)
c = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="c")
c.interpolate(lambda x: np.cos(np.pi * x[0] / 12) * np.cos(np.pi * x[1] / 12) - 0.3)
flow = eop.cahn_hilliard(c, alpha0=1, epsilon=1)

stepper = eop.Stepper(
    flow,
    dt=0.01,
    tolerance=1e-3,
    observe={"variance": c**2 * dx, "drops": lambda flow: len(eop.regions(flow.phi, 0))},
    fields={"current": -grad(flow.mu)},
)
history = stepper.run(2, output="measured")
print(history["drops"], history[-1].observed["variance"])
eop.plot_history(history, name="variance")

values = eop.probe(c, [[0, 0], [6, 3.5], [99, 0]])
slopes = eop.probe(grad(c), [[6, 3.5]])

drops = eop.regions(c, 0)
print(len(drops), drops.sizes, drops.centres)
