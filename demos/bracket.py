"""A new phase grows from the bolt holes of a 3D bracket, read from a Gmsh file.

It is an Allen-Cahn flow in a tilted double well, with φ = 1 held on the surfaces named "holes".
"""

from _common import MESHES, command_line, say
from dolfinx import fem
from ufl import dx, grad, inner

import fem_eop as eop

options = command_line(__doc__, "bracket")
folder, end = options.output, 1 if options.quick else 12

part = eop.read_mesh(MESHES / "bracket.msh")
space = fem.functionspace(part.mesh, ("Lagrange", 2))
facets = part.facet_tags.find(part.physical_groups["holes"].tag)
held = fem.dirichletbc(1.0, fem.locate_dofs_topological(space, 2, facets), space)

phi = fem.Function(space, name="phi")
phi.x.array[:] = -1
held.set(phi.x.array)

# The cubic term favours φ = 1, and leaves the two minima at ±1.
well = (phi**2 - 1) ** 2 / 4 - 0.3 * (phi - phi**3 / 3)
flow = eop.GradientFlow((well + 2 * inner(grad(phi), grad(phi))) * dx, phi, bcs=[held])

stepper = eop.Stepper(flow, dt=0.01, tolerance=1e-3)
frames = [end * k / 4 for k in range(1, 4)]
history = stepper.run(end, times=frames, output=folder, overwrite=options.overwrite)

# No one direction looks through both holes.
for name, view in [("field", (20, -25)), ("from_above", (65, -25))]:
    eop.plot_field(phi, folder / f"{name}.png", title=f"t = {end}", view=view, overwrite=True)
say(f"{len(history) - 1} steps. See field.png, from_above.png and fields.pvd in {folder}")
