"""The manual's recipes for a void, in a disc that is pulled all round."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle, locate_entities_boundary
from scipy.integrate import solve_ivp
from ufl import dot, ds, dx, grad, inner, sym, tr

import fem_eop as eop

RIM, WIDTH, PULL = 12, 0.5, 0.01
SHARES = {
    "quintic": lambda phi: phi**3 * (10 - 15 * phi + 6 * phi**2),
    "clipped": lambda phi: SHARES["quintic"](ufl.max_value(phi, 0)),
    "cubic": lambda phi: phi**2 * (3 - 2 * phi),
}


def disc(share, bounds=None):
    """A stepper for a disc with a void of radius 5. Both of the solid's Lamé constants are 1."""
    mesh = create_rectangle(MPI.COMM_WORLD, [(0, 0), (RIM, RIM)], (8, 8))
    x, y, _ = mesh.geometry.x.T
    radius, angle = np.maximum(x, y), np.arctan2(y, x)
    x[:], y[:] = radius * np.cos(angle), radius * np.sin(angle)

    phi = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)), name="phi")
    phi.interpolate(lambda x: 1 / (1 + np.exp((5 - np.hypot(x[0], x[1])) / WIDTH)))
    space = fem.functionspace(mesh, ("Lagrange", 3, (2,)))
    u = fem.Function(space, name="u")

    # The mesh is a quarter of the disc, with rollers on its two straight sides.
    def roller(axis):
        side = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[axis], 0))
        dofs = fem.locate_dofs_topological(space.sub(axis), 1, side)
        return fem.dirichletbc(0.0, dofs, space.sub(axis))

    strain, gain = sym(grad(u)), dot(u, ufl.FacetNormal(mesh)) * ds
    interface = (phi**2 * (1 - phi) ** 2 + WIDTH**2 * dot(grad(phi), grad(phi))) / 2
    elastic = (SHARES[share](phi) + 1e-6) * (tr(strain) ** 2 / 2 + inner(strain, strain))
    flow = eop.GradientFlow(
        (interface + elastic) * dx - PULL * gain,
        phi,
        conserved=True,
        bounds=bounds,
        equilibrium=u,
        equilibrium_bcs=[roller(0), roller(1)],
    )
    observe = {"gain": gain, "area": 1 * dx(mesh)}
    return phi, eop.Stepper(flow, 0.01, tolerance=1e-3, observe=observe)


def graded_modulus(radii, stiffness):
    """The exact bulk modulus of a disc of rings, each added by Lamé's solution."""

    def slope(r, modulus):
        shear = np.interp(r, radii, stiffness)
        return 2 / r * (2 * shear - modulus) * (modulus + shear) / (3 * shear)

    span, start = (radii[0], radii[-1]), [2 * stiffness[0]]
    return solve_ivp(slope, span, start, rtol=1e-7, atol=1e-12, max_step=0.1).y[0, -1]


def sharp_modulus(radius):
    """Lamé's bulk modulus of a disc with a round hole."""
    fraction = (radius / RIM) ** 2
    return (1 - fraction) / (1 / 2 + fraction)


@pytest.mark.long
def test_the_plain_quintic_fails_once_the_void_falls_below_its_well():
    phi, stepper = disc("quintic")
    with pytest.raises(eop.StepError, match="stiffness is positive at some nodes, and negative"):
        stepper.run(20)
    # Here 10φ³ outweighs the 10⁻⁶.
    assert phi.function_space.mesh.comm.allreduce(phi.x.array.min(), MPI.MIN) < -0.004


@pytest.mark.parametrize(
    ("share", "bounds"),
    [
        ("clipped", None),
        pytest.param("cubic", None, marks=pytest.mark.long),
        pytest.param("quintic", (0, 1), marks=pytest.mark.long),
    ],
)
def test_a_void_softens_a_disc_as_a_round_hole_does(share, bounds):
    phi, stepper = disc(share, bounds)
    history = stepper.run(20)
    modulus = PULL * history["area"][-1] / history["gain"][-1]

    radii = np.linspace(0.01, RIM - 0.02, 1000)
    profile = eop.probe(phi, np.outer(radii, [0.8, 0.6])).ravel()
    assert bounds or profile.min() < -0.01  # The plain quintic would have failed.

    # The rim is a polygon, which lacks 0.2% of the area, and cells are 3 WIDTH wide. A shift of
    # the void's edge by a thirtieth of a cell would change the modulus by 1%.
    stiffness = np.array([float(SHARES[share](value)) for value in profile]) + 1e-6
    assert modulus == pytest.approx(graded_modulus(radii, stiffness), rel=0.01)

    # So it acts as a sharp hole whose edge lies in the middle half of the interface.
    inside, outside = (radii[np.argmax(profile > level)] for level in (0.25, 0.75))
    assert sharp_modulus(outside) < modulus < sharp_modulus(inside)
