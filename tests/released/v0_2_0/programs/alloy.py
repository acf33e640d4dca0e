import fem_eop as eop
import numpy as np
import ufl
from dolfinx import fem
from scipy import integrate, optimize

RT = 8.314 * 773  # J/mol, at 500 °C
Omega = 17e3  # Regular-solution parameter, J/mol
V_m = 7.1e-6  # Molar volume, m³/mol
gamma = 0.1  # Interface energy, J/m²
D = 1e-22  # Tracer diffusivity of both elements, m²/s
c0 = 0.45  # Mean composition

def F(c, ln=np.log):
    return (Omega * c * (1 - c) + RT * (c * ln(c) + (1 - c) * ln(1 - c))) / V_m


binodal = optimize.minimize_scalar(F, bounds=(0, 0.5)).x

barrier = integrate.quad(lambda c: np.sqrt(F(c) - F(binodal)), binodal, 1 - binodal)[0]
kappa = (gamma / barrier) ** 2 / 2  # J/m


def M(c):
    return D * V_m / RT * c * (1 - c)  # m⁵/(J s)

def curvature(c):
    return (RT / (c * (1 - c)) - 2 * Omega) / V_m


width = np.sqrt(kappa / -curvature(0.5))
wavelength = 2 * np.pi * np.sqrt(2 * kappa / -curvature(c0))
growth_time = 4 * kappa / (M(c0) * curvature(c0) ** 2)

side = 40e-9  # m
cells = int(np.ceil(side / (4 * width)))
mesh = eop.box((0, 0), (side, side), cells=(cells, cells), periodic=True)
c = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="c")
c.x.array[:] = c0
eop.add_noise(c, amplitude=1e-3, seed=1)

energy = (F(c, ufl.ln) + kappa / 2 * ufl.grad(c) ** 2) * ufl.dx
flow = eop.GradientFlow(energy, c, mobility=M(c), conserved=True)
stepper = eop.Stepper(flow, dt=growth_time / 100, tolerance=1e-4)
stepper.run(5 * growth_time)

def integral(density):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(density * ufl.dx)))


k = np.sqrt(integral(ufl.grad(c) ** 2) / integral((c - c0) ** 2))
print(f"Wavelength: {2e9 * np.pi / k:.2f} nm. Theory: {1e9 * wavelength:.2f} nm.")
assert np.isclose(2 * np.pi / k, wavelength, rtol=0.05, atol=0)

stepper.run(30 * 24 * 3600)
eop.plot_field(c, "alloy.png", title="30 days at 500 °C", clim=(0, 1), overwrite=True)
