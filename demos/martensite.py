"""Two variants of martensite form twins, in a periodic cell that is free to change its shape."""

import numpy as np
import ufl
from _common import command_line, say
from _elasticity import cubic
from dolfinx import fem
from ufl import dx, grad, inner, sym

import fem_eop as eop

options = command_line(__doc__, "martensite")
folder, side, end = options.output, *((32, 30) if options.quick else (128, 100))

mesh = eop.box((0, 0), (side, side), cells=(side // 4, side // 4), periodic=True)
space = fem.functionspace(mesh, ("Lagrange", 4))
a, b = (fem.Function(space, name=name) for name in ("a", "b"))
for seed, variant in enumerate((a, b)):
    variant.x.array[:] = 0.2
    eop.add_noise(variant, amplitude=0.1, seed=seed)
u = fem.Function(fem.functionspace(mesh, ("Lagrange", 4, (2,))), name="u")
mean_strain = fem.Constant(mesh, np.zeros((2, 2)))

# Austenite is (a, b) = (0, 0), and the two variants are (1, 0) and (0, 1).
landau = 0.05 * (a**2 + b**2) - 1.1 / 3 * (a**3 + b**3) + (a**2 + b**2) ** 2 / 4
interfaces = (inner(grad(a), grad(a)) + inner(grad(b), grad(b))) / 4
# One variant is longer along x and shorter along y, and the other is the reverse.
misfit = 0.04 * (a**2 - b**2) * ufl.as_matrix([[1, 0], [0, -1]])
strain = sym(mean_strain + grad(u)) - misfit
energy = (landau + interfaces + cubic(strain)) * dx
flow = eop.GradientFlow(energy, [a, b], equilibrium=[u, mean_strain])

stepper = eop.Stepper(flow, dt=0.01, tolerance=1e-3)
frames = np.linspace(0, end, 11)
history = stepper.run(end, times=frames, output=folder, overwrite=options.overwrite)

variants = fem.Function(space, name="a − b")
variants.x.array[:] = a.x.array - b.x.array
eop.plot_field(variants, folder / "field.png", title=f"t = {end}", cmap="RdBu", overwrite=True)
say(f"The cell has stretched by {mean_strain.value[0, 0]:.2%} along x.")
say(f"{len(history) - 1} steps. See field.png and fields.pvd in {folder}")
