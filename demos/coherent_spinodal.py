"""A mixture whose lattice swells with c separates along the soft axes of its cubic crystal."""

import ufl
from _common import command_line, say
from _elasticity import cubic
from _starts import WAVES, start
from dolfinx import fem
from ufl import dx, grad, inner, sym

import fem_eop as eop

options = command_line(__doc__, "coherent_spinodal", waves=WAVES)
folder, (c, end) = options.output, start(options, 500)
u = fem.Function(fem.functionspace(c.function_space.mesh, ("Lagrange", 4, (2,))), name="u")

chemical = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + inner(grad(c), grad(c))
elastic = cubic(sym(grad(u)) - 0.04 * (c - 0.5) * ufl.Identity(2))
flow = eop.GradientFlow((chemical + elastic) * dx, c, mobility=5, conserved=True, equilibrium=u)

stepper = eop.Stepper(flow, dt=0.01, tolerance=1e-5 if options.waves else 1e-4)
frames = [t for t in (5, 10, 20, 50, 100, 200) if t < end]
history = stepper.run(end, times=frames, output=folder, overwrite=options.overwrite)

eop.plot_field(c, folder / "field.png", title=f"t = {end}", overwrite=True)
say(f"{len(history) - 1} steps. See field.png, and fields.pvd with c and u, in {folder}")
