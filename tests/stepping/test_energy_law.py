import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from hypothesis import given
from hypothesis import strategies as st
from problems import (
    DIMENSIONS,
    EXACT,
    PAIRS,
    dofs_at,
    double_well,
    ends,
    field,
    integral,
    sibling,
    slope,
    unwarned,
    worst_rise,
)
from ufl import dx

import fem_eop as eop

pytestmark = unwarned
STEPS = (1e-4, 1e-2, 1.0, 100.0)


def noisy(*arguments, **keywords):
    c = field(*arguments, **keywords)
    eop.add_noise(c, 0.2, seed=1)
    return c


def assert_law(make_flow, scheme, correction, steps=STEPS):
    for dt in steps:
        keywords = {"scheme": scheme, "correction": correction, "petsc_options": EXACT}
        assert worst_rise(eop.Stepper(make_flow(), dt, **keywords), 12) < 1e-10, dt


@pytest.mark.parametrize(("scheme", "correction"), PAIRS)
@pytest.mark.parametrize("model", [eop.allen_cahn, eop.cahn_hilliard])
@pytest.mark.parametrize(("cell", "C0"), [(CellType.triangle, None), (CellType.quadrilateral, 1)])
@pytest.mark.sampled(3)
def test_the_modified_energy_never_rises(model, scheme, correction, cell, C0):
    assert_law(
        lambda: model(noisy(cell, 5, 2), alpha0=0.01, epsilon=0.1, C0=C0), scheme, correction
    )


@pytest.mark.parametrize(("scheme", "correction"), PAIRS)
@pytest.mark.sampled(2)
def test_fourth_order_models(scheme, correction):
    def crystal():
        mesh = eop.box(0, 30, 12, periodic=True)
        phi = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
        phi.interpolate(lambda x: 0.2 + 0.3 * np.cos(np.pi * x[0] / 3))
        return eop.phase_field_crystal(phi, epsilon=0.25)

    def film(slope_selection):
        phi = field(CellType.triangle, 5, 2, periodic=True)
        return eop.molecular_beam_epitaxy(phi, epsilon=0.1, slope_selection=slope_selection)

    assert_law(crystal, scheme, correction)
    assert_law(lambda: film(True), scheme, correction)
    if scheme == "cn":
        assert_law(lambda: film(False), scheme, correction, STEPS[:2])


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize(("scheme", "correction"), PAIRS)
@pytest.mark.sampled(3)
def test_several_fields_auxiliaries_walls_and_boundary_values(scheme, correction):
    def coupled():
        c = noisy()
        d = sibling(c, lambda x: np.sin(3 * x[0]))
        bulk = double_well(c) + double_well(d) + (c**2 * d**2 + c**2 * slope(c) / 50) * dx
        held = fem.dirichletbc(0.0, dofs_at(d, 0), d.function_space)
        return eop.GradientFlow(
            bulk + ufl.cos(3 * c) * ends(c.function_space.mesh)(2),
            [c, d],
            conserved=[True, False],
            mobility=[0.1 + c**2, 2],
            bcs=[[], [held]],
        )

    assert_law(coupled, scheme, correction, STEPS[:3])


cells = st.sampled_from(list(DIMENSIONS))
signed = st.floats(-1, 1).map(lambda a: round(a, 2))
common = {"conserved": st.booleans(), "dt": st.sampled_from(STEPS)}


def drawn_flow(cell, degree, coefficients, conserved):
    c = noisy(cell, {1: 6, 2: 3, 3: 1}[DIMENSIONS[cell]], degree)
    well = c ** len(coefficients) + sum(a * c**k for k, a in enumerate(coefficients))
    return eop.GradientFlow((well + 0.02 * slope(c)) * dx, c, conserved=conserved)


@given(
    cell=cells,
    degree=st.integers(1, 4),
    lower=st.lists(signed, min_size=4, max_size=4),
    pair=st.sampled_from(PAIRS),
    **common,
)
def test_any_cell_degree_and_quartic(cell, degree, lower, pair, conserved, dt):
    assert_law(lambda: drawn_flow(cell, degree, lower, conserved), *pair, [dt])


@given(
    lower=st.sampled_from([2, 6, 8]).flatmap(lambda n: st.lists(signed, min_size=n, max_size=n)),
    correction=st.sampled_from(["eop", "req", "none"]),
    **common,
)
def test_cn_with_any_polynomial(lower, correction, conserved, dt):
    assert_law(lambda: drawn_flow(CellType.interval, 2, lower, conserved), "cn", correction, [dt])


@pytest.mark.parallel
@pytest.mark.parametrize(("scheme", "correction"), PAIRS)
@pytest.mark.sampled(2)
def test_mass_is_conserved_at_the_default_tolerance(scheme, correction):
    for dt, cell in zip(STEPS, [CellType.triangle, CellType.quadrilateral] * 2, strict=True):
        c = noisy(cell, 5, 2)
        before, size = integral(c * dx), integral(abs(c) * dx)
        flow = eop.cahn_hilliard(c, alpha0=0.01, epsilon=0.1)
        history = eop.Stepper(flow, dt, scheme=scheme, correction=correction).run(15 * dt)
        assert np.abs(history.mass - before).max() < 1e-11 * size
        assert abs(integral(c * dx) - before) < 1e-11 * size


@pytest.mark.parametrize("conserved", [False, True])
def test_cn_loses_exactly_its_dissipation(conserved):
    c = noisy()
    flow = eop.GradientFlow(double_well(c), c, conserved=conserved, mobility=0.3)
    history = eop.Stepper(flow, 0.05, scheme="cn", correction="none", petsc_options=EXACT).run(1)
    assert -np.diff(history.modified_energy) == pytest.approx(history.dissipation[1:], rel=1e-8)


@pytest.mark.parametrize("scheme", ["bdf2", "cn"])
def test_a_large_c0_does_not_excuse_a_rise_of_the_original_energy(scheme):
    flow = eop.allen_cahn(field(), alpha0=0.01, epsilon=0.1, C0=1e8)
    history = eop.Stepper(flow, 0.1, scheme=scheme, tolerance=1e-3).run(1e4)
    assert np.diff(history.energy).max() < 1e-13
