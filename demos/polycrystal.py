"""Grains grow in a polycrystal whose mesh has a tag for each, as Neper and Cubit write them."""

from pathlib import Path

import numpy as np
from _common import MESHES, command_line, save_measured, say
from dolfinx import fem, la
from ufl import dx, grad, inner

import fem_eop as eop

given = {"type": Path, "default": MESHES / "polycrystal.msh", "help": "your own, with cell tags"}
options = command_line(__doc__, "polycrystal", mesh=given)
folder, end = options.output, 0.01 if options.quick else 150

sample = eop.read_mesh(options.mesh)
mesh, tags = sample.mesh, sample.cell_tags
space = fem.functionspace(mesh, ("Lagrange", 3))
cells, dimension = mesh.topology.index_map(mesh.topology.dim), mesh.topology.dim


def cells_around(chosen):
    """For each dof, how many of these cells it is in, on all ranks."""
    count = la.vector(space.dofmap.index_map)
    np.add.at(count.array, space.dofmap.list[chosen[chosen < cells.size_local]], 1)
    count.scatter_reverse(la.InsertMode.add)
    count.scatter_forward()
    return count.array.copy()


# A field is 1 within its grain, and shares a node on a boundary with the grains that meet there.
numbers = np.unique(np.concatenate(mesh.comm.allgather(tags.values))).tolist()
inside = np.array([cells_around(tags.find(number)) > 0 for number in numbers])
grains = [fem.Function(space, name=f"grain{number}") for number in numbers]
for grain, share in zip(grains, inside / inside.sum(axis=0).clip(1), strict=True):
    grain.x.array[:] = share

# Fan and Chen's energy, with boundaries that the cells can resolve.
volume = mesh.comm.allreduce(fem.assemble_scalar(fem.form(1 * dx(mesh))))
kappa = 0.3 * (volume / cells.size_global) ** (2 / dimension)
squares = sum(eta**2 for eta in grains)
density = 1 / 4 - squares / 2 + 3 * squares**2 / 4
density += sum(kappa / 2 * inner(grad(eta), grad(eta)) - eta**4 / 2 for eta in grains)

flow = eop.GradientFlow(density * dx, grains)
observe = {f"size{k}": eta**2 / squares * dx for k, eta in zip(numbers, grains, strict=True)}
stepper = eop.Stepper(
    flow, dt=0.01, scheme="auto", tolerance=1e-3, observe=observe, fields={"order": squares}
)
stepper.run(end / 50, output=folder, overwrite=options.overwrite)
eop.plot_field(squares, folder / "start.png", title=f"t = {stepper.t:g}", overwrite=True)
history = stepper.run(end, times=[end / 2], output=folder)

eop.plot_field(squares, folder / "field.png", title=f"t = {end}", overwrite=True)
sizes = np.array([history[name][-1] for name in observe])
save_measured(folder, sizes=sizes)
say(f"{np.sum(sizes > 1e-3 * volume)} of {len(grains)} grains are left.")
say(f"See start.png, field.png and fields.pvd in {folder}")
