"""Fields that do not fit their Dirichlet values, at the start or later."""

import numpy as np
import pytest
from dolfinx import fem
from problems import (
    EXACT,
    ORDERS,
    dofs_at,
    double_well,
    field,
    integral,
    slope,
    unwarned,
    worst_rise,
)
from ufl import dx

import fem_eop as eop

pytestmark = pytest.mark.parallel


def held(c, value):
    return [fem.dirichletbc(value, dofs_at(c, 0), c.function_space)]


def uniform(value, cells=20, degree=2):
    return field(cells=cells, degree=degree, values=lambda x: value + 0 * x[0])


@pytest.mark.parametrize("tolerance", [None, 1e-5])
@pytest.mark.parametrize("scheme", ORDERS)
def test_a_reservoir_fills_a_half_space_by_ficks_law(scheme, tolerance):
    c = uniform(0)
    flow = eop.GradientFlow(c**2 / 2 * dx, c, conserved=True, mu_bcs=held(c, 1.0))
    history = eop.Stepper(flow, 2e-4, scheme=scheme, tolerance=tolerance).run(0.02)
    assert history.mass[-2:] == pytest.approx(2 * np.sqrt(history.t[-2:] / np.pi), rel=4e-3)


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("scheme", ["bdf2", "cn"])
@pytest.mark.parametrize("opens_at", [0, 1, 0.777])
@pytest.mark.sampled(2)
def test_a_mixture_comes_to_rest_at_the_potential_of_a_reservoir(scheme, opens_at):
    c = uniform(-1)
    potential = fem.Constant(c.function_space.mesh, 0.0)

    def open_reservoir(t):
        potential.value = 0.1 * (t >= opens_at)

    flow = eop.GradientFlow(double_well(c), c, conserved=True, mu_bcs=held(c, potential))
    stepper = eop.Stepper(flow, 1e-3, scheme=scheme, tolerance=1e-5, before_step=open_reservoir)
    history = stepper.run(1e4, times=[1])
    assert history[-1].mass == pytest.approx(np.roots([1, 0, -1, -0.1]).real.min(), abs=1e-4)
    assert len(history) < 400


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("scheme", ["bdf2", "cn"])
def test_a_conserved_field_jumps_to_its_bcs_at_a_tight_tolerance(scheme):
    c = uniform(-1)
    flow = eop.GradientFlow(double_well(c), c, conserved=True, bcs=held(c, -0.5))
    history = eop.Stepper(flow, 1e-3, scheme=scheme, tolerance=1e-6).run(1e-3)
    assert history.mass == pytest.approx(-1, abs=1e-12)


@unwarned
@pytest.mark.parametrize("dt", [1e-4, 0.3, 10])
def test_cn_keeps_its_law_beside_a_reservoir(dt):
    c = field()
    energy = (c**4 / 4 - 5 * c**2 + slope(c) / 100) * dx
    flow = eop.GradientFlow(
        energy, c, conserved=True, mu_bcs=held(c, 0.0), auxiliaries=[(1 / 4, c**2)]
    )
    stepper = eop.Stepper(flow, dt, scheme="cn", correction="none", petsc_options=EXACT)
    assert worst_rise(stepper, 3) < 1e-10


def test_a_boundary_value_that_is_nan_is_named():
    c = uniform(0.5)
    flow = eop.GradientFlow(double_well(c), c, bcs=held(c, np.nan))
    with pytest.raises(eop.StepError, match="boundary value"):
        eop.Stepper(flow, 1e-3).step()


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("scheme", ["bdf2", "cn"])
@pytest.mark.parametrize("kind", ["bcs", "mu_bcs"])
def test_a_jump_at_a_landing_gives_the_run_that_starts_with_it(kind, scheme):
    def final_energy(when):
        c = uniform(-1, cells=8)
        start = -1.0 * (kind == "bcs")
        value = fem.Constant(c.function_space.mesh, start)

        def switch(t):
            value.value = start + 0.2 * (t >= when)

        switch(0)
        flow = eop.GradientFlow(double_well(c), c, conserved=True, **{kind: held(c, value)})
        stepper = eop.Stepper(flow, 0.1, scheme=scheme, tolerance=1e-5, before_step=switch)
        return stepper.run(when + 0.01, times=[when])[-1].energy

    assert final_energy(0.5) == pytest.approx(final_energy(0), rel=1e-2)


@pytest.mark.parallel(long=True)
@pytest.mark.filterwarnings("ignore:The field is zero")
def test_a_jump_is_passed_though_dt_min_keeps_the_step_from_closing_in():
    c = uniform(0.0, cells=4)
    value = fem.Constant(c.function_space.mesh, 0.0)
    flow = eop.GradientFlow((c**2 + slope(c)) * dx, c, bcs=held(c, value))

    def switch(t):
        value.value = 0.1 * (t > 0.777)

    limits = {"dt_min": 1e-4, "dt_max": 0.1}
    eop.Stepper(flow, 0.1, tolerance=1e-3, before_step=switch, **limits).run(6)
    assert integral(c * dx) == pytest.approx(0.1 * np.tanh(1), rel=1e-2)
