"""Thermal noise carries a metastable phase over its barrier, here and there, and nuclei grow."""

import numpy as np
from _common import command_line, positive, say
from dolfinx import fem
from ufl import dx, grad, inner

import fem_eop as eop

seed = {**positive(int, "picks the path of the noise; default: 1"), "default": 1}
options = command_line(__doc__, "thermal_nucleation", seed=seed)
folder, (side, kT, end) = options.output, (32, 0.16, 15) if options.quick else (128, 0.085, 300)

mesh = eop.box((0, 0), (side, side), cells=(side // 4, side // 4), periodic=True)
phi = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="phi")
# The phase φ = 1 lies lower than φ = 0 by 0.1.
well = phi**2 * (1 - phi) ** 2 - 0.1 * phi**2 * (3 - 2 * phi)
flow = eop.GradientFlow((inner(grad(phi), grad(phi)) / 2 + well) * dx, phi, temperature=kT)

# Smaller regions are only fluctuations.
observe = {"nuclei": lambda flow: np.sum(eop.regions(phi, 0.5).sizes > 20)}
stepper = eop.Stepper(flow, dt=0.1, scheme="cn", seed=options.seed, observe=observe)
history = stepper.run(
    end,
    times=np.arange(0, end, 10),
    output=folder,
    overwrite=options.overwrite,
    callback=lambda record: record.mass > 0.35 * side**2,
)

say(f"At t = {stepper.t:g} there are {history['nuclei'][-1]:g} nuclei.")
eop.plot_field(phi, folder / "field.png", title=f"t = {stepper.t:g}", overwrite=True)
eop.plot_history(history, folder / "nuclei.png", name="nuclei", overwrite=True)
say(f"See field.png, nuclei.png and fields.pvd in {folder}")
