"""Axial and spherical symmetry."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import (
    DIMENSIONS,
    EXACT,
    GENERAL,
    double_well,
    ends,
    field,
    integral,
    sibling,
    slope,
    unwarned,
)
from scipy.special import j0, jn_zeros
from ufl import div, dx, grad

import fem_eop as eop


def radius(c):
    return ufl.SpatialCoordinate(c.function_space.mesh)[0]


def revolved(c):
    """The weight that makes a line a ball, and a plane a body of revolution."""
    is_line = c.function_space.mesh.topology.dim == 1
    return 4 * np.pi * radius(c) ** 2 if is_line else 2 * np.pi * radius(c)


@pytest.mark.parallel
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cell", [CellType.interval, CellType.quadrilateral, CellType.triangle])
@pytest.mark.long
def test_a_sphere_shrinks_by_its_law(cell):
    """R² falls at the rate 4Mα₀. In the plane it would be half of that."""
    c = field(cell, 10, 4, values=lambda x: np.tanh((0.7 - np.hypot(x[0], x[1])) / 0.03 / 2**0.5))
    flow = eop.allen_cahn(c, alpha0=1, epsilon=0.03, weight=revolved(c))
    history = eop.Stepper(flow, 1e-4, tolerance=2e-4).run(0.03, times=[0.005])
    # The plane holds half of the sphere.
    share, whole = (1, 4 * np.pi / 3) if cell == CellType.interval else (0.5, np.pi)
    volumes = (history.mass[np.isin(history.t, [0.005, 0.03])] + whole) / 2 / share
    squares = (3 * volumes / (4 * np.pi)) ** (2 / 3)
    assert (squares[0] - squares[1]) / 0.025 == pytest.approx(4, rel=0.01)


@unwarned
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", [CellType.interval, CellType.quadrilateral, CellType.triangle])
@pytest.mark.sampled(3)
@pytest.mark.long
def test_the_order_in_space_holds_up_to_the_axis(cell, degree):
    def error(cells):
        c = field(cell, cells, degree, values=lambda x: 0 * x[0])
        x, w = ufl.SpatialCoordinate(c.function_space.mesh), revolved(c)
        exact = np.prod([ufl.cos(np.pi * x[axis]) for axis in range(len(x))])
        source = exact - div(w * grad(exact)) / w
        flow = eop.GradientFlow((c**2 + slope(c)) / 2 * dx, c, source=source, weight=w)
        eop.Stepper(flow, 1e12, scheme="bdf1", petsc_options=EXACT).step()
        return integral((c - exact) ** 2 * dx(degree=10)) ** 0.5

    assert np.log2(error(12) / error(24)) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parallel
@pytest.mark.parametrize("conserved", [False, True])
def test_a_bessel_mode_decays_at_the_rate_of_the_weighted_laplacian(conserved):
    k = jn_zeros(1, 1)[0]
    c = field(cells=8, degree=4, values=lambda x: 2 + j0(k * x[0]))
    flow = eop.GradientFlow(div(grad(c)) ** 2 / 2 * dx, c, conserved=conserved, weight=radius(c))
    time = 1 / k ** (6 if conserved else 4)
    history = eop.Stepper(flow, time / 50).run(time)
    assert history.energy[0] == pytest.approx(k**4 * j0(k) ** 2 / 4, rel=1e-5)
    assert np.log(history.energy[0] / history.energy[-1]) == pytest.approx(2, rel=1e-3)
    assert history.mass == pytest.approx(1, abs=1e-7)


@pytest.mark.parallel
@unwarned
def test_walls_sources_and_constraints_take_the_weight():
    c = field(values=lambda x: 0.3 + 0 * x[0])
    d, wall = sibling(c, lambda x: x[0]), ends(c.function_space.mesh)
    flow = eop.GradientFlow(
        double_well(c) + double_well(d) + d**2 * ufl.ds,
        [c, d],
        conserved=[True, False],
        source=[2 * wall(2) + 5 * wall(1) + radius(c) * dx, None],
        constraints=[d * dx],
        weight=revolved(c),
    )
    before = integral(
        ufl.Form([i.reconstruct(revolved(c) * i.integrand()) for i in flow.energy.integrals()])
    )
    history = eop.Stepper(flow, 1e-3, tolerance=1e-4).run(0.01)
    assert history.mass[:, 0] == pytest.approx(np.pi * (0.4 + 9 * history.t), rel=1e-12)
    assert history.mass[:, 1] == pytest.approx(np.pi, rel=1e-12)
    assert history.energy[0] == pytest.approx(before, rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("weight", "reason"),
    [
        (lambda c: radius(c) - 0.01, "negative"),
        (lambda c: (radius(c) - 0.5) ** 2, "0 inside"),
        (lambda c: ufl.max_value(radius(c) - 0.3, 0), "0 inside"),
        (lambda c: ufl.ln(radius(c) - 0.5), "NaN"),
        (lambda c: 1 + c**2, "must not depend on phi"),
        (lambda c: ufl.SpatialCoordinate(c.function_space.mesh), "shape"),
    ],
)
def test_a_bad_weight_is_named(weight, reason):
    c = field()
    with pytest.raises(ValueError, match=reason):
        eop.Stepper(eop.GradientFlow(double_well(c), c, weight=weight(c)), 0.01)


@pytest.mark.parallel
def test_a_changed_weight_is_refused():
    c = field()
    inner = fem.Constant(c.function_space.mesh, 1.0)
    stepper = eop.Stepper(eop.GradientFlow(double_well(c), c, weight=inner + radius(c)), 0.01)
    stepper.step()
    inner.value = 2.0
    with pytest.raises(ValueError, match="weight has changed"):
        stepper.step()


@unwarned
@pytest.mark.parametrize("cell", [CellType.quadrilateral, CellType.hexahedron])
@pytest.mark.parametrize(
    ("weight", "path"),
    [
        (lambda x: x[0] ** 2 * (2 + ufl.sin(x[1])), "BoxSolver"),
        (lambda x: 1 + x[0] * x[1], "Frontal"),
    ],
)
def test_the_box_solver_takes_a_weight_that_is_a_product(cell, weight, path):
    def run(options):
        c = field(cell, 3, 2, periodic=[False, *[True] * (DIMENSIONS[cell] - 1)])
        w = weight(ufl.SpatialCoordinate(c.function_space.mesh))
        energy = double_well(c) + div(grad(c)) ** 2 / 1e4 * dx
        flow = eop.GradientFlow(energy, c, conserved=True, weight=w)
        stepper = eop.Stepper(flow, 1e-3, petsc_options=options)
        stepper.run(5e-3)
        return c.x.array, type(stepper._evolution.integrator.solver.current).__name__

    assert run(EXACT) == (pytest.approx(run(GENERAL)[0], abs=1e-9), path)
