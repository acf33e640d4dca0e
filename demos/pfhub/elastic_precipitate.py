"""PFHub's benchmark 4: a precipitate with a misfit finds its shape in a cubic crystal.

It starts as a circle in 4a to 4d, and as an ellipse in 4e to 4h. It is large in 4b, 4d, 4f and 4h,
and 10% stiffer than the matrix in 4c, 4d, 4g and 4h. The mesh is a quarter, and it adapts.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

import numpy as np
import ufl
from _common import command_line, positive, save_measured, say
from _elasticity import cubic
from dolfinx import fem
from dolfinx.mesh import CellType, locate_entities_boundary
from ufl import dx, grad, inner, sym

import fem_eop as eop

WELL = [8.072789087, -81.24549382, 408.0297321, -1244.129167, 2444.046270]
WELL += [-3120.635139, 2506.663551, -1151.003178, 230.2006355]


def first_field(x):
    """A smooth step at the ellipse with the semi-axes radius/ratio and radius·ratio."""
    a, b = radius / ratio, radius * ratio
    # Newton's method finds the angle of the ellipse's nearest point. Its centre needs none.
    angle = np.arctan2(a * x[1], b * x[0])
    for _ in range(6):
        cos, sin = np.cos(angle), np.sin(angle)
        slope = a * x[0] * sin - b * x[1] * cos - (a**2 - b**2) * sin * cos
        angle -= slope / np.maximum(a * x[0] * cos + b * x[1] * sin, a * b / 2)
    distance = np.hypot(x[0] - a * np.cos(angle), x[1] - b * np.sin(angle))
    distance *= np.sign(np.hypot(x[0] / a, x[1] / b) - 1)
    return matrix + (1 - matrix) * (1 - np.tanh(distance / 1.7)) / 2


def mirror(space, axis):
    """No displacement across the plane on which this coordinate is 0."""
    facets = locate_entities_boundary(space.mesh, 1, lambda x: np.isclose(x[axis], 0))
    dofs = fem.locate_dofs_topological(space.sub(axis), 1, facets)
    return fem.dirichletbc(0.0, dofs, space.sub(axis))


def radii(eta):
    """The distances to η = ½ along x, along the diagonal and along y. Rank 0 has them."""
    grid = eop.to_pyvista(eta)
    if not grid.n_points:
        return [np.nan] * 3
    x, y, _ = grid.contour([0.5]).points.T
    order = np.argsort(angles := np.degrees(np.arctan2(y, x)))
    return np.interp([0, 45, 90], angles[order], np.hypot(x, y)[order]).tolist()


def elastic(eta, u):
    h = eta**3 * (6 * eta**2 - 15 * eta + 10)
    return (1 + stiffening * h) * cubic(sym(grad(u)) - 0.005 * h * ufl.Identity(2))


def build(mesh):
    eta = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="eta")
    eta.interpolate(first_field)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 4, (2,))), name="u")
    # PFHub's well is 0.1 Σ aⱼηʲ. In powers of η − 1, its large terms do not cancel at η = 1.
    about_one = np.polynomial.Polynomial(WELL)(np.polynomial.Polynomial([1, 1])).coef.tolist()
    well = 0.1 * eta**2 * sum(a * (eta - 1) ** j for j, a in enumerate(about_one))
    density = well + 0.145 * inner(grad(eta), grad(eta)) + elastic(eta, u)
    return eop.GradientFlow(
        4 * density * dx,  # Four quarters, so the mobility is a quarter of PFHub's.
        eta,
        mobility=5 / 4,
        conserved=True,
        equilibrium=u,
        equilibrium_bcs=[mirror(u.function_space, axis) for axis in (0, 1)],
    )


options = command_line(
    __doc__,
    "pfhub_{benchmark}",
    benchmark={"choices": [f"4{x}" for x in "abcdefgh"], "default": "4a", "help": "default: 4a"},
    size={**positive(float, "of the finest cells; default: 1.6"), "default": 1.6},
    accuracy={**positive(float, "of the mesh; default: 5e-4"), "default": 5e-4},
)
benchmark, folder = options.benchmark, options.output
is_large = benchmark[1] in "bdfh"
radius, side, matrix, end = (75, 750, 0.005, 2e7) if is_large else (20, 200, 0.0065, 1e6)
ratio, stiffening = 0.9 if benchmark[1] in "efgh" else 1, 0.1 * (benchmark[1] in "cdgh")
if options.quick:
    end = 0.01

coarsest = eop.box((0, 0), (side, side), [side // 25] * 2, cell_type=CellType.triangle)
flow = eop.AdaptiveFlow(build, coarsest, min_size=options.size, accuracy=options.accuracy)
stepper = eop.Stepper(flow, dt=1e-3, scheme="auto", tolerance=1e-4)
stepper.run(end / 2, times=[end / 1e3], output=folder, overwrite=options.overwrite)
halfway = radii(flow.phi)
history = stepper.run(end, output=folder)

distances, energy = radii(flow.phi), history.energy[-1]
form = fem.form(4 * elastic(flow.phi, flow.equilibrium) * dx(degree=9))
elastic_energy = flow.mesh.comm.allreduce(fem.assemble_scalar(form))
save_measured(folder, radii=distances, halfway=halfway, elastic=elastic_energy)
if figure := eop.plot_field(flow.phi, title=f"PFHub {benchmark}, t = {end:g}", cells=True):
    figure.axes[0].set(xlim=(0, 2 * radius), ylim=(0, 2 * radius))
    figure.savefig(folder / "field.png", dpi=150)
eop.plot_history(folder, folder / "energy.png", log_time=True, overwrite=True)
say("η = ½ lies at {:.2f} along x, {:.2f} along the diagonal, {:.2f} along y.".format(*distances))
say(f"The free energy is {energy:.3f}, of which {elastic_energy:.3f} is elastic.")
say(f"See field.png, energy.png and fields.pvd in {folder}")
