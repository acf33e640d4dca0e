"""A spherical harmonic decays on a curved surface mesh, at the rate of linear theory."""

import numpy as np
from _common import MESHES, command_line, save_measured, say
from dolfinx import fem
from spinodal import mixture
from ufl import dx

import fem_eop as eop

RADIUS, ORDER = 100, 6


def harmonic(x):
    """The sectoral harmonic sinˡθ cos lϕ."""
    return ((x[0] + 1j * x[1]) ** ORDER).real / RADIUS**ORDER


def amplitude(c):
    square = fem.assemble_scalar(fem.form((c - 0.3) ** 2 * dx))
    return np.sqrt(c.function_space.mesh.comm.allreduce(square))


options = command_line(__doc__, "sphere_harmonic")
folder, end = options.output, 5 if options.quick else 50

mesh = eop.read_mesh(MESHES / "pfhub_sphere.msh").mesh
c = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)), name="c")
c.interpolate(lambda x: 0.3 + 1e-4 * harmonic(x))

before = amplitude(c)
eop.Stepper(mixture(c), dt=0.25).run(end, output=folder, overwrite=options.overwrite)
rate = np.log(before / amplitude(c)) / end

# At the bottom of the well the rate is M k²(f″ + 2k²), where k² is the eigenvalue of −Δ.
k2 = ORDER * (ORDER + 1) / RADIUS**2
exact_rate = 5 * k2 * (1.6 + 2 * k2)
save_measured(folder, rate=rate, exact_rate=exact_rate)
ripple = fem.Function(c.function_space, name="10⁵ (c − 0.3)")
ripple.x.array[:] = 1e5 * (c.x.array - 0.3)
eop.plot_field(ripple, folder / "field.png", title=f"t = {end}", overwrite=True)
say(f"The harmonic decays at the rate {rate:.6f}, and linear theory gives {exact_rate:.6f}.")
say(f"See field.png and fields.pvd in {folder}")
