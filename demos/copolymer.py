"""A diblock copolymer forms lamellae of a fixed width: the model of Ohta and Kawasaki."""

from _common import command_line, say
from _starts import WAVES, start
from dolfinx import fem
from ufl import dx, grad, inner

import fem_eop as eop

options = command_line(__doc__, "copolymer", waves=WAVES)
folder, (c, end) = options.output, start(options, 2000)
psi = fem.Function(c.function_space, name="psi")

local = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + inner(grad(c), grad(c))
# At its maximum, where −50Δψ = c − 0.5, this is the long-range energy of the chains.
chains = (c - 0.5) * psi - 25 * inner(grad(psi), grad(psi))
flow = eop.GradientFlow((local + chains) * dx, c, mobility=5, conserved=True, equilibrium=psi)

stepper = eop.Stepper(flow, dt=0.01, tolerance=1e-5 if options.waves else 1e-4)
frames = [t for t in (5, 10, 20, 50, 100, 500) if t < end]
history = stepper.run(end, times=frames, output=folder, overwrite=options.overwrite)

eop.plot_field(c, folder / "field.png", title=f"t = {end}", overwrite=True)
say(f"{len(history) - 1} steps. See field.png, and fields.pvd with c and psi, in {folder}")
