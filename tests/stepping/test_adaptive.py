import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import (
    EXACT,
    ORDERS,
    PAIRS,
    PFHUB_1B,
    double_well,
    energies_at,
    field,
    largest,
    owned,
    pfhub_1b,
    slope,
    unwarned,
)
from scipy.optimize import brentq
from ufl import dx

import fem_eop as eop


def separating(waves=2):
    c = field(cells=16, degree=3, values=lambda x: 0.05 + 0.1 * np.cos(waves * np.pi * x[0]))
    return eop.GradientFlow(double_well(c, 0.005), c, conserved=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.long
def test_pfhub_1b_as_a_square_and_under_a_root():
    counts = []
    for under_root in (False, True):
        stepper = eop.Stepper(pfhub_1b(under_root=under_root), 0.01, tolerance=1e-5)
        history = stepper.run(1000, times=PFHUB_1B)
        assert energies_at(history, PFHUB_1B) == pytest.approx(list(PFHUB_1B.values()), rel=0.01)
        assert np.diff(history.energy).max() < 0
        counts.append(len(history) - 1)
    assert counts[0] <= 1200
    assert counts[1] <= 1.5 * counts[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.long
def test_pfhub_1b_at_a_fixed_step():
    early = {t: energy for t, energy in PFHUB_1B.items() if t <= 100}
    history = eop.Stepper(pfhub_1b(), 0.25).run(100, times=early)
    assert energies_at(history, early) == pytest.approx(list(early.values()), rel=0.01)


@pytest.mark.parametrize("first", [1e-8, pytest.param(100, marks=pytest.mark.long)])
def test_the_first_step_does_not_matter(first):
    early = {t: PFHUB_1B[t] for t in (20, 50)}
    history = eop.Stepper(pfhub_1b(), first, tolerance=1e-5).run(50, times=early)
    assert energies_at(history, early) == pytest.approx(list(early.values()), rel=0.002)


@pytest.mark.parametrize("scheme", [pytest.param("bdf1", marks=pytest.mark.long), "bdf2", "cn"])
@pytest.mark.sampled(2)
@pytest.mark.long
def test_the_error_falls_with_the_tolerance(scheme):
    reference = separating()
    eop.Stepper(reference, 2e-5, scheme="cn", petsc_options=EXACT).run(0.04)
    errors = []
    for tolerance in 10.0 ** -np.arange(3, 8):
        flow = separating()
        eop.Stepper(flow, 1e-3, scheme=scheme, tolerance=tolerance).run(0.04)
        errors.append(largest(owned(flow.phi) - owned(reference.phi)))
    assert np.all(np.divide(errors[:-1], errors[1:]) > 2)
    order = ORDERS[scheme]
    assert np.log10(errors[1] / errors[-1]) / 3 == pytest.approx(order / (order + 1), abs=0.1)


@pytest.mark.parallel
@pytest.mark.parametrize(("scheme", "correction"), PAIRS)
@pytest.mark.sampled(2)
@pytest.mark.long
def test_the_step_keeps_growing_at_equilibrium(scheme, correction):
    stepper = eop.Stepper(separating(1), 1e-3, scheme=scheme, correction=correction, tolerance=1e-4)
    end = 1e12 if correction == "eop" else 2.0
    count = itertools.count()
    history = stepper.run(end, callback=lambda _: next(count) == 800)
    assert history.t[-1] == end
    assert np.ptp(history.mass) < 1e-13
    # One flat interface, with the tension 2√(2κ)/3.
    assert history.energy[-1] == pytest.approx(2 * np.sqrt(0.01) / 3, rel=0.01)
    if correction == "eop":
        assert np.diff(history.energy).max() < 1e-12


def test_a_drop_comes_to_rest_though_it_is_free_to_move():
    c = field(
        CellType.quadrilateral, 6, 4, lambda x: -0.3 + np.sin(x[0] * 6) * x[1] / 2, periodic=True
    )
    flow = eop.cahn_hilliard(c, alpha0=0.01, epsilon=0.05)
    history = eop.Stepper(flow, 1e-4, tolerance=1e-4).run(1e10)
    assert len(history) < 700
    assert np.diff(history.energy).max() < 1e-11


@pytest.mark.parametrize("source", [None, 1e-6])
def test_an_instability_below_the_tolerance_is_followed(source):
    c = field(values=lambda x: 0.1 + 1e-9 * np.cos(2 * np.pi * x[0]))
    flow = eop.GradientFlow(double_well(c), c, conserved=True, source=source)
    rate = 4 * np.pi**2 * (0.97 - 0.04 * np.pi**2)
    eop.Stepper(flow, 10, tolerance=1e-4).run(0.4)
    assert np.log(np.ptp(owned(c)) / 2e-9) / 0.4 == pytest.approx(rate, rel=0.1)


def test_landing_leaves_no_slivers_and_does_not_hold_the_step_back():
    free = eop.Stepper(separating(), 1e-4, tolerance=1e-5).run(0.1)
    times = [free.t[30] + 1e-9, free.t[60], free.t[60] + 1e-10]
    landed = eop.Stepper(separating(), 1e-4, tolerance=1e-5).run(0.1, times=times)
    assert set(times) <= set(landed.t)
    assert np.sum(landed.dt[1:] < 1e-6) == 1
    assert len(landed) <= len(free) + 5


def test_rejected_attempts_leave_no_trace():
    runs = []
    for is_rejected in (True, False):
        flow, first = separating(), 50 if is_rejected else runs[0][0].dt[1]
        history = eop.Stepper(flow, first, tolerance=1e-5, petsc_options=EXACT).run(
            100, callback=lambda record: True
        )
        runs.append((history, owned(flow.phi)))
    assert runs[0][0].dt[1] < 0.01
    assert largest(runs[0][1] - runs[1][1]) < 1e-13


@pytest.mark.parallel
def test_the_limits_on_the_step():
    history = eop.Stepper(separating(), 1, tolerance=1e-3, dt_max=0.002).run(0.1)
    assert history.dt.max() == pytest.approx(0.002)
    flow = separating()
    before = owned(flow.phi)
    with pytest.raises(eop.StepError, match="dt_min"):
        eop.Stepper(flow, 1, tolerance=1e-8, dt_min=0.01).run(1)
    assert np.array_equal(owned(flow.phi), before)


@unwarned
@pytest.mark.parametrize(
    "well", [lambda c: -(c**4), lambda c: -(c**3), lambda c: -ufl.exp(c), lambda c: -(c**2)]
)
@pytest.mark.sampled(2)
def test_an_energy_that_runs_away_ends_in_an_error(well):
    c = field(values=lambda x: 1 + 0.1 * np.cos(np.pi * x[0]))
    stepper = eop.Stepper(eop.GradientFlow((well(c) + slope(c)) * dx, c), 1e-3, tolerance=1e-3)
    with pytest.raises(eop.StepError, match=r"−∞|collapsed"):
        stepper.run(100)
    assert np.isfinite(c.x.array).all()
    assert c.x.array.min() > 1


@pytest.mark.parallel
@pytest.mark.parametrize("tolerance", [None, 1e-5])
def test_c0_follows_a_run_into_a_well_of_an_unbounded_energy(tolerance):
    c = field(values=lambda x: 1e-3 + 0 * x[0])
    flow = eop.GradientFlow((-(c**2) + c**4 / 2 - c**7 / 100 + slope(c)) * dx, c)
    eop.Stepper(flow, 0.02, tolerance=tolerance).run(12)
    well = brentq(lambda u: -2 + 2 * u**2 - 0.07 * u**5, 0.5, 1.5)
    assert largest(owned(c) - well) < 1e-4


@pytest.mark.parametrize("lower", [0.2, 0.01])
@pytest.mark.parametrize("scheme", ["bdf2", "cn"])
@pytest.mark.sampled(2)
def test_flory_huggins_separates_into_its_binodal_compositions(lower, scheme):
    chi = np.log((1 - lower) / lower) / (1 - 2 * lower)
    c = field(cells=40, degree=3, values=lambda x: 0.45 + 0.05 * np.cos(np.pi * x[0]))
    mixing = c * ufl.ln(c) + (1 - c) * ufl.ln(1 - c) + chi * c * (1 - c)
    flow = eop.GradientFlow((mixing + 1e-3 * slope(c)) * dx, c, conserved=True)
    history = eop.Stepper(flow, 10, scheme=scheme, tolerance=1e-4).run(1e3)
    assert (c.x.array.min(), c.x.array.max()) == pytest.approx((lower, 1 - lower), abs=1e-4)
    assert np.diff(history.energy).max() < 1e-12


@unwarned
def test_a_fixed_step_out_of_the_domain_leaves_the_last_good_state():
    c = field(values=lambda x: 0.5 + 0.3 * np.cos(np.pi * x[0]))
    time = fem.Constant(c.function_space.mesh, 0.0)
    mixing = c * ufl.ln(c) + (1 - c) * ufl.ln(1 - c) + 5 * c * (1 - c)
    stepper = eop.Stepper(eop.GradientFlow((mixing + slope(c) / 100) * dx, c), 0.05, time=time)
    seen = [(0.0, owned(c))]
    with pytest.raises(eop.StepError, match="outside the energy's domain"):
        stepper.run(10, callback=lambda record: seen.append((record.t, owned(c))))
    assert stepper.t == time.value == seen[-1][0]
    assert np.array_equal(owned(c), seen[-1][1])


def test_growth_from_a_tiny_seed_is_no_runaway():
    c = field(cells=3, values=lambda x: 1e-12 + 0 * x[0])
    eop.Stepper(eop.GradientFlow(double_well(c), c), 1e-3, tolerance=1e-13).run(
        16, callback=lambda record: record.mass > 1e-7
    )
    assert 1e-7 < c.x.array[0] < 2e-7
