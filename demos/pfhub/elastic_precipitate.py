"""PFHub's benchmark 4: a precipitate with a misfit finds its shape in a cubic crystal.

It starts as a circle in 4a and 4c, and as an ellipse in 4e and 4g. In 4c and 4g it is 10% stiffer
than the matrix. The mesh is a quarter of the domain, with fine cells where the interface is.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

import numpy as np
import ufl
from _common import command_line, save_measured, say
from _elasticity import cubic
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from scipy.spatial import KDTree
from ufl import dx, grad, inner, sym

import fem_eop as eop

WELL = [8.072789087, -81.24549382, 408.0297321, -1244.129167, 2444.046270]
WELL += [-3120.635139, 2506.663551, -1151.003178, 230.2006355]


def first_field(x, ratio):
    """A smooth step at the ellipse with the semi-axes 20/ratio and 20·ratio."""
    a, b, angles = 20 / ratio, 20 * ratio, np.linspace(0, np.pi / 2, 5001)
    distance = KDTree(np.column_stack([a * np.cos(angles), b * np.sin(angles)])).query(x[:2].T)[0]
    distance *= np.sign(np.hypot(x[0] / a, x[1] / b) - 1)
    return 0.0065 + 0.9935 * (1 - np.tanh(distance / 1.7)) / 2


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


choice = {"choices": ["4a", "4c", "4e", "4g"], "default": "4a", "help": "default: 4a"}
options = command_line(__doc__, "pfhub_{benchmark}", benchmark=choice)
benchmark, folder, end = options.benchmark, options.output, 1 if options.quick else 2e5

planes = np.concatenate([[0, 4, 8, 11], np.arange(13, 29, 1.0), 27 + np.geomspace(2.3, 173, 9)])
count = len(planes) - 1
mesh = eop.box((0, 0), (count, count), cells=(count, count))
mesh.geometry.x[:, :2] = planes[np.rint(mesh.geometry.x[:, :2]).astype(int)]
eta = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)), name="eta")
eta.interpolate(lambda x: first_field(x, 0.9 if benchmark in ("4e", "4g") else 1))
u = fem.Function(fem.functionspace(mesh, ("Lagrange", 4, (2,))), name="u")

h = eta**3 * (6 * eta**2 - 15 * eta + 10)
stiffening = 1 + 0.1 * h if benchmark in ("4c", "4g") else 1
elastic = stiffening * cubic(sym(grad(u)) - 0.005 * h * ufl.Identity(2))
# PFHub's well is 0.1 Σ aⱼηʲ. In powers of η − 1, its large terms do not cancel in the precipitate.
about_one = np.polynomial.Polynomial(WELL)(np.polynomial.Polynomial([1, 1])).coef.tolist()
well = 0.1 * eta**2 * sum(a * (eta - 1) ** j for j, a in enumerate(about_one))
chemical = well + 0.145 * inner(grad(eta), grad(eta))
flow = eop.GradientFlow(
    4 * (chemical + elastic) * dx,  # Four quarters, so the mobility is a quarter of PFHub's.
    eta,
    mobility=5 / 4,
    conserved=True,
    equilibrium=u,
    equilibrium_bcs=[mirror(u.function_space, axis) for axis in (0, 1)],
)

stepper = eop.Stepper(flow, dt=1e-3, tolerance=1e-4)
frames = [t for t in (1e2, 1e3, 1e4, 1e5) if t < end]
history = stepper.run(end, times=frames, output=folder, overwrite=options.overwrite)

distances = radii(eta)
elastic_energy = mesh.comm.allreduce(fem.assemble_scalar(fem.form(4 * elastic * dx(degree=9))))
save_measured(folder, radii=distances, elastic=elastic_energy)
if figure := eop.plot_field(eta, title=f"PFHub {benchmark}, t = {end:g}"):
    figure.axes[0].set(xlim=(0, 40), ylim=(0, 40))
    figure.savefig(folder / "field.png")
eop.plot_history(history, folder / "energy.png", log_time=True, overwrite=True)
say("η = ½ lies at {:.2f} along x, {:.2f} along the diagonal, {:.2f} along y.".format(*distances))
say(f"The free energy is {history.energy[-1]:.3f}, of which {elastic_energy:.3f} is elastic.")
say(f"{len(history) - 1} steps. See field.png, energy.png and fields.pvd in {folder}")
