import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import (
    DIMENSIONS,
    EXACT,
    ORDERS,
    PAIRS,
    double_well,
    field,
    integral,
    observed_order,
    owned,
    slope,
    unwarned,
)
from ufl import dx

import fem_eop as eop

pytestmark = unwarned


def line(scale=1.0):
    """At a degree so high that the start has no rough modes, whose decay no step would resolve."""

    def wave(x):
        return scale * (0.1 + 0.5 * np.cos(2 * np.pi * x[0]))

    return field(cells=6, degree=6, periodic=True, values=wave)


def crystal():
    phi = fem.Function(fem.functionspace(eop.box(0, 4 * np.pi, 8, periodic=True), ("Lagrange", 6)))
    phi.interpolate(lambda x: 0.2 + 0.4 * np.cos(x[0]))
    return eop.phase_field_crystal(phi, epsilon=0.4, mobility=0.03)


def cosine_well():
    c = line()
    return eop.GradientFlow((ufl.cos(np.pi * c) / 5 + 0.005 * slope(c)) * dx, c)


MODELS = {
    "allen_cahn": lambda: eop.allen_cahn(line(), alpha0=0.01, epsilon=0.1, C0=1),
    "cahn_hilliard": lambda: eop.cahn_hilliard(line(), alpha0=0.01, epsilon=0.1, mobility=0.02),
    "crystal": crystal,
    "epitaxy": lambda: eop.molecular_beam_epitaxy(line(0.2), epsilon=0.1, mobility=0.02),
    "slope_selection": lambda: eop.molecular_beam_epitaxy(
        line(0.2), epsilon=0.1, mobility=0.002, slope_selection=True
    ),
    "cosine": cosine_well,
}


@pytest.mark.parametrize(("scheme", "correction"), PAIRS)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.sampled(3)
def test_order_in_time(model, scheme, correction):
    def solve(steps):
        flow = MODELS[model]()
        eop.Stepper(flow, 1 / steps, scheme=scheme, correction=correction, petsc_options=EXACT).run(
            1
        )
        return owned(flow.phi)

    assert observed_order(solve, 40) == pytest.approx(ORDERS[scheme], abs=0.15)


@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize(
    "pattern",
    [(1, 2), (1, 10), pytest.param((1, 1, 1, 1, 3, 3, 3, 3), marks=pytest.mark.long), (1, 1e-7, 1)],
)
@pytest.mark.sampled(3)
def test_order_with_unequal_steps(scheme, pattern):
    def solve(repeats):
        flow = MODELS["allen_cahn"]()
        stepper = eop.Stepper(flow, 1, scheme=scheme, petsc_options=EXACT)
        times = np.cumsum(np.tile(pattern, repeats))
        stepper.run(1, times=times / times[-1])
        return owned(flow.phi)

    assert observed_order(solve, 20) == pytest.approx(ORDERS[scheme], abs=0.15)


def steady_error(cell, cells, degree, periodic, conserved=False):
    """The L² error of the steady state that a source holds at a known field."""
    c = field(cell, cells, degree, periodic=periodic, values=lambda x: 2 + 0 * x[0])
    mesh = c.function_space.mesh
    x, wave = ufl.SpatialCoordinate(mesh), np.pi * (2 if periodic else 1)
    exact = 2 + np.prod([ufl.cos(wave * x[axis] + periodic) for axis in range(len(x))]) / 2
    mu = exact**3 - exact - 0.1 * ufl.div(ufl.grad(exact))
    source = -ufl.div(ufl.grad(mu)) if conserved else mu
    flow = eop.GradientFlow(double_well(c, 0.1), c, source=source, conserved=conserved)
    eop.Stepper(flow, 0.3, scheme="bdf1", petsc_options=EXACT).run(12 if degree > 2 else 6)
    return np.sqrt(integral((c - exact) ** 2 * dx(degree=2 * degree + 4)))


@pytest.mark.parametrize(
    ("cell", "degree", "periodic"),
    [
        (c, p, g)
        for c in (CellType.triangle, CellType.quadrilateral)
        for p in (1, 2, 3)
        for g in (0, 1)
    ]
    + [(CellType.interval, 4, 0), (CellType.hexahedron, 2, 1)]
    + [pytest.param(CellType.tetrahedron, 2, 0, marks=pytest.mark.long)],
)
@pytest.mark.sampled(3)
def test_order_in_space(cell, degree, periodic):
    cells = {1: 24, 2: 16, 3: 6}[DIMENSIONS[cell]]
    coarse, fine = (steady_error(cell, n, degree, bool(periodic)) for n in (cells, 2 * cells))
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.2)
    assert fine < 5e-3


def test_the_error_falls_exponentially_with_the_degree():
    errors = [steady_error(CellType.interval, 4, p, True, conserved=True) for p in range(2, 9)]
    gains = np.divide(errors[:-1], errors[1:])
    assert np.all((gains > 4) & (gains < 40))
    assert errors[-1] < 1e-8
