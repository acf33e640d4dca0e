"""PFHub's benchmark 1: spinodal decomposition on four domains.

1a is a periodic square, 1b a closed square, 1c a T and 1d the surface of a sphere.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

import numpy as np
from _common import MESHES, command_line, positive
from _report import TIMES, report
from dolfinx import fem
from spinodal import mixture, ripples

import fem_eop as eop


def ripples_on_sphere(x):
    # These jump at ϕ = 0 and at the poles, where rounding must not choose the side.
    x = np.where(abs(x) < 1e-9, 0, x)
    theta = np.arctan2(np.hypot(x[0], x[1]), x[2])
    phi = np.arctan2(x[1], x[0]) % (2 * np.pi)
    return (
        np.cos(8 * theta) * np.cos(15 * phi)
        + (np.cos(12 * theta) * np.cos(10 * phi)) ** 2
        + np.cos(2.5 * theta - 1.5 * phi) * np.cos(7 * theta - 2 * phi)
    )


options = command_line(
    __doc__,
    "pfhub_{benchmark}",
    benchmark={"choices": ["1a", "1b", "1c", "1d"], "default": "1b", "help": "default: 1b"},
    dt=positive(float, "the first step to try; default: 0.01"),
    end=positive(float, "the final time; default: 1000"),
    root={"action": "store_true", "help": "take Q = √(F + 1), not the well's exact square"},
)
benchmark, folder = options.benchmark, options.output
end = options.end or (5 if options.quick else 1000)

if benchmark == "1c":
    mesh, degree = eop.read_mesh(MESHES / "pfhub_t.msh").mesh, 3
elif benchmark == "1d":
    mesh, degree = eop.read_mesh(MESHES / "pfhub_sphere.msh").mesh, 2 if options.quick else 3
else:
    mesh, degree = eop.box((0, 0), (200, 200), cells=(40, 40), periodic=benchmark == "1a"), 4
c = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)), name="c")
if benchmark == "1d":
    c.interpolate(lambda x: 0.5 + 0.05 * ripples_on_sphere(x))
else:
    c.interpolate(lambda x: 0.5 + 0.01 * ripples(x))

stepper = eop.Stepper(mixture(c, options.root), dt=options.dt or 0.01, tolerance=1e-5)
frames = [t for t in TIMES if t < end]
history = stepper.run(end, times=frames, output=folder, overwrite=options.overwrite)

eop.plot_field(c, folder / "field.png", title=f"PFHub {benchmark}, t = {end:g}", overwrite=True)
report(benchmark, history, folder)
