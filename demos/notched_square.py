"""A notched square is pulled or sheared until it cracks (Miehe, Hofacker and Welschinger, 2010)."""

import numpy as np
import ufl
from _common import command_line, positive, save_measured, say
from _notch import notched_square
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from matplotlib.figure import Figure
from ufl import dx, grad, inner, tr

import fem_eop as eop

options = command_line(
    __doc__,
    "notched_{load}",
    load={"choices": ["tension", "shear"], "default": "tension"},
    size=positive(float, "that of the smallest cells, in mm") | {"default": 0.008},
    peak={"action": "store_true", "help": "stop once the force has passed its peak"},
)
folder, is_shear = options.output, options.load == "shear"

# In kN and mm, in plane strain. The top has moved by `reach` at the time 1.
young, poisson, toughness, length = 210, 0.3, 0.0027, 0.06 if options.quick else 0.015
lame, shear = young * poisson / (1 + poisson) / (1 - 2 * poisson), young / 2 / (1 + poisson)
axis, reach = (0, 0.015) if is_shear else (1, 0.007)
coarse = notched_square()
moved = fem.Constant(coarse, 0.0)


def elastic(strain, d):
    """Damage softens only what the positive principal strains and a swelling store."""
    mean = tr(strain) / 2
    radius = ufl.sqrt((strain[0, 0] - mean) ** 2 + strain[0, 1] ** 2 + 1e-20)
    a, b, volume = (ufl.max_value(each, 0) for each in (mean + radius, mean - radius, 2 * mean))
    tension = lame / 2 * volume**2 + shear * (a**2 + b**2)
    whole = lame / 2 * tr(strain) ** 2 + shear * inner(strain, strain)
    return ((1 - d) ** 2 + 1e-6) * tension + (whole - tension)


def build(mesh):
    d = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)), name="damage")
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))), name="u")

    def held(component, value, across, at):
        part = u.function_space.sub(component)
        facets = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[across], at))
        return fem.dirichletbc(value, fem.locate_dofs_topological(part, 1, facets), part)

    bcs = [held(axis, moved, 1, 1), held(0, 0.0, 1, 0), held(1, 0.0, 1, 0)]
    bcs += [held(1, 0.0, *side) for side in ((0, 0), (0, 1), (1, 1))] if is_shear else []
    crack = toughness / 2 * (d**2 / length + length * inner(grad(d), grad(d)))
    return eop.GradientFlow(
        (elastic(ufl.sym(grad(u)), d) + crack) * dx,
        d,
        mobility=1e4 * length / toughness,  # Damage lags behind the load by the time 1e-4.
        bounds=(0, 1),
        irreversible=True,
        equilibrium=u,
        equilibrium_bcs=bcs,
    )


def load(t):
    moved.value = reach * t


def has_peaked(record):
    forces.append(record.observed["force"])
    return options.peak and forces[-1] < 0.98 * max(forces)


size, forces = 0.04 if options.quick else options.size, []
flow = eop.AdaptiveFlow(build, coarse, min_size=size, accuracy=2.5 * size)
observe = {"force": lambda flow: eop.reaction(flow, flow.equilibrium_bcs[0])}
stepper = eop.Stepper(
    flow, 0.02, scheme="auto", tolerance=0.03, dt_max=0.02, before_step=load, observe=observe
)
frames = np.linspace(0, 1, 11)
history = stepper.run(
    1, times=frames, callback=has_peaked, output=folder, overwrite=options.overwrite
)

peak = np.argmax(force := history["force"])
save_measured(folder, force=force[peak], displacement=reach * history.t[peak])
say(f"The force peaks at {force[peak]:.3f} kN and {reach * history.t[peak]:.5f} mm.")
say(f"{len(history) - 1} steps. See damage.png, force.png and fields.pvd in {folder}")
eop.plot_field(
    flow.phi, folder / "damage.png", title=f"At {reach * stepper.t:.3g} mm", overwrite=True
)
if coarse.comm.rank == 0:
    figure = Figure(figsize=(5.5, 4.6), dpi=110, layout="constrained")
    axes = figure.subplots()
    axes.plot(reach * history.t, force)
    axes.set(xlabel="displacement of the top (mm)", ylabel="force (kN)")
    figure.savefig(folder / "force.png")
