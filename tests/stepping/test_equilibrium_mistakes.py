"""Bad input about unknowns in equilibrium gets its cause before any step."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import double_well, field, largest, owned, slope, unwarned
from relaxing import hold, hooke, scalar, square, swelling, vector
from ufl import div, ds, dx, grad, sym

import fem_eop as eop


def elastic(c, u):
    return hooke(swelling(u, c)) * dx


def position(c):
    return ufl.SpatialCoordinate(c.function_space.mesh)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", [CellType.quadrilateral, CellType.triangle])
@pytest.mark.parametrize(
    ("terms", "reason"),
    [
        (lambda c, u: c * dx, "does not depend on 'u'"),
        (lambda c, u: c * div(u) * dx, "does not determine 'u'"),
        (lambda c, u: (u[0].dx(0) - c) ** 2 * dx, "does not determine 'u'"),
        (lambda c, u: (div(u) - c) ** 2 * dx, "does not determine 'u'|solve for 'u'"),
        (lambda c, u: c * hooke(sym(grad(u))) * dx, "neither a minimum nor a maximum"),
        (lambda c, u: elastic(c, u) + u[1] * dx, "unbalanced"),
        (lambda c, u: elastic(c, u) + (position(c)[0] - 0.5) * u[1] * ds, "unbalanced"),
        (lambda c, u: elastic(c, u) + div(grad(u[0])) ** 2 * dx, "Second derivatives of 'u'"),
    ],
)
def test_a_bad_energy_is_named(terms, reason, cell):
    c = square(cell)
    u = vector(c)
    with pytest.raises(ValueError, match=reason):
        eop.Stepper(eop.GradientFlow(double_well(c) + terms(c, u), c, equilibrium=u), 0.01)


def on(c, *element):
    return fem.Function(fem.functionspace(c.function_space.mesh, element))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("keywords", "reason"),
    [
        (lambda c, u: {"equilibrium": [u, c]}, "one of the fields"),
        (lambda c, u: {"equilibrium": [u, u]}, "twice"),
        (lambda c, u: {"equilibrium": u[0]}, "Functions and Constants"),
        (lambda c, u: {"equilibrium": u.sub(0)}, "space of its own"),
        (lambda c, u: {"equilibrium": on(c, "Lagrange", 1, (2,))}, "element and degree"),
        (lambda c, u: {"equilibrium": on(c, "DG", 2)}, "element and degree"),
        (lambda c, u: {"equilibrium": on(c, "Lagrange", 2, (2, 2))}, "tensor"),
        (lambda c, u: {"equilibrium": vector(square())}, "another mesh"),
        (lambda c, u: {"equilibrium_bcs": [hold(c, 0.0)]}, "another space"),
        (lambda c, u: {"equilibrium_bcs": [0.0]}, "DirichletBCs"),
        (lambda c, u: {"equilibrium_bcs": [hold(u, np.zeros(2), at=7)]}, "holds no dof"),
        (lambda c, u: {"equilibrium_bcs": [hold(u, np.nan, component=0)]}, "NaN"),
        (lambda c, u: {"equilibrium": [u], "equilibrium_bcs": [hold(u, 0.0, 0)]}, "one list for"),
        (lambda c, u: {"equilibrium": None, "equilibrium_bcs": [hold(u, 0.0, 0)]}, "no unknown"),
        (lambda c, u: {"bcs": [hold(u, 0.0, component=0)]}, "space"),
        (lambda c, u: {"constraints": [c * u[0] * dx]}, "in equilibrium"),
        (lambda c, u: {"auxiliaries": [(1, c * u[0])]}, "in equilibrium"),
        (lambda c, u: {"weight": 1 + u[0]}, "must not depend"),
    ],
)
def test_a_bad_argument_is_named(keywords, reason):
    c = square()
    u = vector(c)
    with pytest.raises((TypeError, ValueError), match=reason):
        given = {"equilibrium": u} | keywords(c, u)
        eop.Stepper(eop.GradientFlow(double_well(c) + elastic(c, u), c, **given), 0.01)


@pytest.mark.parallel
@pytest.mark.parametrize("periodic", [False, True])
def test_a_constant_that_nothing_determines_is_named(periodic):
    """With free walls a displacement can undo a mean strain. A skew load meets no stiffness."""
    c = square(periodic=periodic)
    u, mean = vector(c), fem.Constant(c.function_space.mesh, np.zeros((2, 2)))
    energy = (hooke(swelling(u, c) + sym(mean)) + periodic * mean[0, 1]) * dx
    with pytest.raises(ValueError, match=r"does not determine|solve for"):
        eop.Stepper(eop.GradientFlow(double_well(c) + energy, c, equilibrium=[u, mean]), 0.01)


@unwarned
@pytest.mark.parallel
def test_a_stiffness_that_is_lost_in_a_run_leaves_the_last_good_state():
    c = field(values=lambda x: 1 + x[0])
    u = scalar(c)
    energy = (slope(c) / 100 + c * (u - 1) ** 2) * dx
    stepper = eop.Stepper(eop.GradientFlow(energy, c, source=-1.0, equilibrium=u), 0.3)
    with pytest.raises(eop.StepError, match="neither a minimum nor a maximum"):
        stepper.run(3)
    assert stepper.t == pytest.approx(0.9)
    assert largest(owned(u) - 1) < 1e-9
    assert np.all(owned(c) > 0)
