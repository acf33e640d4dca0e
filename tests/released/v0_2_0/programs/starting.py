import fem_eop as eop
import numpy as np
from dolfinx import fem


def field(cells, degree):
    mesh = eop.box((0, 0), (160, 120), cells)
    return fem.Function(fem.functionspace(mesh, ("Lagrange", degree)), name="phi")


phi = field((64, 48), 4)
eop.load_field("meshes/micrograph.png", phi)
phi.x.array[:] = np.tanh(8 * (phi.x.array - 0.5))  # Dark becomes −1, and bright 1.
flow = eop.cahn_hilliard(phi, alpha0=1, epsilon=1)
eop.Stepper(flow, dt=1e-3, tolerance=1e-2).run(0.02, times=[0.01], output="out")

other = field((50, 40), 5)
eop.load_field("out", other, time=0.01)
