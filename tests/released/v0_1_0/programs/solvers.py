import fem_eop as eop
import numpy as np
from dolfinx import fem

phi = fem.Function(fem.functionspace(eop.box((0, 0), (1, 1), (8, 8)), ("Lagrange", 2)))
phi.interpolate(lambda x: np.cos(np.pi * x[0]))
flow = eop.cahn_hilliard(phi, alpha0=0.01, epsilon=0.1)
record = eop.Stepper(flow, 1e-4, petsc_options={"ksp_rtol": 1e-12}).step()
print(record.iterations)
