from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square

import fem_eop as eop

mesh = create_unit_square(MPI.COMM_WORLD, 96, 96)
c = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)), name="c")
c.x.array[:] = 0.63
eop.add_noise(c, amplitude=0.01, seed=42)

lmbda = fem.Constant(mesh, 0.01)
energy = (100 * c**2 * (1 - c) ** 2 + lmbda / 2 * ufl.inner(ufl.grad(c), ufl.grad(c))) * ufl.dx
flow = eop.GradientFlow(energy, c, mobility=1, conserved=True)

stepper = eop.Stepper(flow, dt=5e-6, scheme="cn", tolerance=1e-3)
history = stepper.run(2.5e-4, times=[5e-5, 1e-4], output="cahn_hilliard")
eop.plot_field(c, "cahn_hilliard/c.png", overwrite=True)

assert history.energy[-1] < history.energy[0]
assert abs(history.mass[-1] - history.mass[0]) < 1e-12

mu_squared = fem.form(flow.mu**2 * ufl.dx)
lmbda.value = 0.012
while stepper.t < 2.6e-4:
    record = stepper.step(until=2.6e-4)
    norm = mesh.comm.allreduce(fem.assemble_scalar(mu_squared)) ** 0.5
    if mesh.comm.rank == 0:
        print(f"t = {record.t:.3e}   E = {record.energy:.4f}   ‖μ‖ = {norm:.3f}")
