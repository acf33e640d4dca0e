import fem_eop as eop
import numpy as np
import ufl
from dolfinx import fem

mesh = eop.box(0, 1, cells=20)
phi = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))
phi.interpolate(lambda x: 0.5 * np.cos(np.pi * x[0]))
depth = fem.Constant(mesh, 1.0)
energy = ((phi**2 - depth) ** 2 / 4 + 0.005 * ufl.inner(ufl.grad(phi), ufl.grad(phi))) * ufl.dx
flow = eop.GradientFlow(energy, phi)

force = fem.form(flow.mu * phi.dx(0) * ufl.dx)
with eop.Stepper(flow, dt=0.01, tolerance=1e-5) as stepper:
    while stepper.t < 2:
        record = stepper.step(until=2)
        total = mesh.comm.allreduce(fem.assemble_scalar(force))
        if record.t > 1:
            depth.value = 0.8

from dolfinx.fem.petsc import LinearProblem

form = stepper.weak_form()
solution = LinearProblem(
    form.a,
    form.L,
    bcs=form.bcs,
    petsc_options_prefix="step_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
).solve()
next_phi = solution.sub(0)
