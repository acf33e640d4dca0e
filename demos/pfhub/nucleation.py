"""PFHub's benchmark 8: nuclei of a solid grow or dissolve.

8a has one, near the critical size. 8b starts with 25, and 8c gets 100 at random times.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

import numpy as np
from _common import command_line, positive, save_measured, say
from dolfinx import fem
from ufl import dx, grad, inner

import fem_eop as eop

options = command_line(
    __doc__,
    "pfhub_{benchmark}",
    benchmark={"choices": ["8a", "8b", "8c"], "default": "8b", "help": "default: 8b"},
    radius={**positive(float, "of 8a's nucleus; default: 5.05"), "default": 5.05},
    seed={**positive(int, "of the random places and times; default: 1"), "default": 1},
    until=positive(float, "the last time; by default PFHub's"),
)
benchmark, folder, random = options.benchmark, options.output, np.random.default_rng(options.seed)
side, count, end = {"8a": (50, 1, 200), "8b": (500, 25, 200), "8c": (1000, 100, 600)}[benchmark]
if options.quick:
    side, count, end = (16, 1, 20) if benchmark == "8a" else (48, 3, 20)

if benchmark == "8a":
    # A quarter of the square, with the nucleus in its corner.
    mesh, drive, tolerance = eop.box((0, 0), (side, side), (side // 4,) * 2), np.sqrt(2) / 30, 1e-6
    radius, places, births = options.radius, np.zeros((1, 2)), np.zeros(1)
else:
    mesh = eop.box((0, 0), (side, side), (round(side / 8),) * 2, periodic=True)
    drive, tolerance = 1 / (3 * np.sqrt(2)), 1e-3
    radius, places = 2.2, side * random.random((count, 2))
    births = np.sort(end * random.random(count)) * (benchmark == "8c")
end = options.until or end
phi = fem.Function(fem.functionspace(mesh, ("Lagrange", 8)), name="phi")
nodes = phi.function_space.tabulate_dof_coordinates()[:, :2]


def add_nucleus(place):
    apart = nodes - place if benchmark == "8a" else (nodes - place + side / 2) % side - side / 2
    nucleus = (1 - np.tanh((np.hypot(*apart.T) - radius) / np.sqrt(2))) / 2
    phi.x.array[:] = np.minimum(phi.x.array + nucleus, 1)


well = phi**2 * (1 - phi) ** 2 - drive * phi**3 * (10 - 15 * phi + 6 * phi**2)
flow = eop.GradientFlow((inner(grad(phi), grad(phi)) / 2 + well) * dx, phi)
# Nothing happens before the first nucleus.
start = births[0]
for place in places[births == start]:
    add_nucleus(place)
stepper = eop.Stepper(flow, dt=0.3, tolerance=tolerance, time=fem.Constant(mesh, start))

# Between runs, a nucleus is added or the solid regions are counted.
looks = [t for t in (20, 40, 60, 80, 100, 150, 200, 300, 400, 500) if start < t < end] + [end]
records, counts = [], []
for stop in sorted({*looks, *births[(births > start) & (births < end)]}):
    records += stepper.run(stop)[bool(records) :]
    for place in places[births == stop]:
        add_nucleus(place)
    if stop in looks:
        counts.append((stop, records[-1].mass / side**2, len(eop.regions(phi, 0.5))))
        say("t = {:3g}: the solid fraction is {:.5f}, in {} regions".format(*counts[-1]))
        if counts[-1][1] < 0.6 or len(counts) == 1:
            eop.plot_field(
                phi, folder / "field.png", title=f"PFHub {benchmark}, t = {stop:g}", overwrite=True
            )

history = eop.History(records)
t, fraction, exponent = history.t, history.mass / side**2, None
fitted = (fraction > 1 - 10**-0.01) & (fraction < 0.9) & (t > 0)
if benchmark != "8a" and fitted.sum() > 2:
    # At even times, so that the fit does not depend on the steps.
    even = np.linspace(t[fitted][0], t[fitted][-1], 200)
    z = np.log10(-np.log10(1 - np.interp(even, t, fraction)))
    exponent = np.polyfit(np.log10(even), z, 1)[0]
    say(f"Avrami's exponent is {exponent:.2f}.")
save_measured(folder, counts=counts, exponent=exponent, steps=len(t) - 1)
if mesh.comm.rank == 0:
    rows, header = np.column_stack([t, fraction, history.energy]), "time,fraction,free_energy"
    np.savetxt(folder / "free_energy.csv", rows, "%.12g", ",", header=header, comments="")
say(f"See field.png and free_energy.csv in {folder}")
