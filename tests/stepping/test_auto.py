"""The scheme that chooses its order."""

import numpy as np
import pytest
from features import FLOWS, constrained, forced, mixture, noisy, reacting, start
from hypothesis import given
from hypothesis import strategies as st
from problems import EXACT, double_well, field, largest, owned, pfhub_1b, unwarned
from scipy.integrate import solve_ivp
from ufl import dx

import fem_eop as eop
from fem_eop.control import orders
from fem_eop.stepping import schemes

pytestmark = unwarned


def fields(flow):
    return np.concatenate([owned(phi) for phi in flow._problem.fields])


def relaxing_well(scheme, tolerance):
    """The error and the steps of a uniform field, whose equation φ' = φ − φ³ SciPy solves."""
    c = field(cells=2, values=lambda x: 0.3 + 0 * x[0])
    flow = eop.GradientFlow(double_well(c), c)
    history = eop.Stepper(flow, 1e-4, scheme=scheme, tolerance=tolerance).run(3)
    exact = solve_ivp(lambda _, y: y - y**3, (0, 3), [0.3], rtol=1e-13, atol=1e-13).y[0, -1]
    return largest(owned(c) - exact), len(history) - 1


@given(st.integers(2, 5), st.lists(st.floats(0.5, 2), min_size=6, max_size=6))
def test_each_order_differentiates_and_predicts_its_polynomials(order, lengths):
    dt, *spans = lengths
    tau, start, ahead = schemes.auto(order).weights(dt, spans)
    values = (1 - np.cumsum(lengths)) ** order
    assert (1 - values[:order] @ start) / tau == pytest.approx(order, rel=1e-9)
    assert (1 - np.cumsum(lengths)[:order]) ** (order - 1) @ ahead == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("order", [3, 4, 5])
def test_the_steps_at_one_order_go_with_the_right_root_of_the_tolerance(order, monkeypatch):
    def best(_, factors):
        return min(order, max(factors))

    monkeypatch.setattr(orders, "best", best)
    c = field(cells=2, values=lambda x: 1 + 0 * x[0])

    def step_at(tolerance):
        c.x.array[:] = 1
        flow = eop.GradientFlow(c**2 / 2 * dx, c)
        history = eop.Stepper(flow, 1e-5, scheme="auto", tolerance=tolerance).run(4)
        return history.dt[(history.t > 2) & (history.t < 3)].mean()

    assert np.log(step_at(1e-7) / step_at(1e-10)) / np.log(1e3) * (order + 1) == pytest.approx(
        1, abs=0.1
    )


def test_a_tight_tolerance_takes_far_fewer_steps_than_bdf2_at_no_greater_error():
    (ours, steps), (theirs, their_steps) = relaxing_well("auto", 1e-8), relaxing_well("bdf2", 1e-8)
    assert ours < min(theirs, 1e-6)
    assert steps < their_steps / 3


def test_a_loose_tolerance_takes_no_more_steps_than_bdf2():
    """A φ̄ from more levels than the order can oscillate at an error that just passes."""

    def steps(scheme):
        flow = pfhub_1b(cells=12, degree=6)
        return len(eop.Stepper(flow, 0.1, scheme=scheme, tolerance=1e-3).run(400))

    assert steps("auto") <= 1.1 * steps("bdf2")


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize(
    "build", [*(each for each in FLOWS if each is not noisy), reacting], ids=lambda f: f.__name__
)
@pytest.mark.long
def test_every_feature_runs_as_under_bdf2(build):
    def run(scheme):
        flow, stepper = start(build, 1e-5, scheme=scheme, tolerance=2e-5)
        seen = []
        history = stepper.run(0.01, callback=lambda _: seen.append(stepper._evolution.state.order))
        assert history.modified_energy == pytest.approx(history.energy) or scheme == "bdf2"
        return fields(flow), len(seen)

    (ours, steps), (theirs, their_steps) = run("auto"), run("bdf2")
    assert largest(ours - theirs) < 5e-3
    assert steps <= 1.25 * their_steps


@pytest.mark.parallel(long=True)
def test_the_energy_never_rises_and_the_mass_is_kept():
    _, stepper = start(mixture, scheme="auto", tolerance=1e-5)
    seen = []
    history = stepper.run(100, callback=lambda _: seen.append(stepper._evolution.state.order))
    assert max(seen) > 3
    assert np.diff(history.energy).max() < 1e-13
    assert np.ptp(history.mass) < 1e-14


@pytest.mark.parallel
@pytest.mark.parametrize("build", [forced, constrained], ids=lambda f: f.__name__)
def test_a_restart_goes_on_at_the_same_order(build, shared_path):
    def stepper_for():
        return start(build, 1e-5, scheme="auto", tolerance=1e-6, petsc_options=EXACT)

    (flow, first), (other, second) = stepper_for(), stepper_for()
    first.run(1, callback=lambda _: first._evolution.state.order > 3)
    first.save(shared_path / "state.eop")
    second.load(shared_path / "state.eop")
    lengths = [[stepper.step().dt for _ in range(8)] for stepper in (first, second)]
    assert lengths[0] == pytest.approx(lengths[1], rel=1e-12)
    assert largest(fields(flow) - fields(other)) < 1e-9


@pytest.mark.parametrize(("saving", "loading"), [("auto", "bdf2"), ("auto", "cn"), ("cn", "auto")])
def test_another_scheme_goes_on_from_a_checkpoint(saving, loading, tmp_path):
    (flow, first), (other, second) = (
        start(mixture, 1e-5, scheme=x, tolerance=1e-6) for x in (saving, loading)
    )
    first.run(2e-3)
    first.save(tmp_path / "state.eop")
    second.load(tmp_path / "state.eop")
    first.run(4e-3)
    second.run(4e-3)
    assert largest(fields(flow) - fields(other)) < 1e-4


@pytest.mark.parametrize(
    ("build", "keywords", "words"),
    [
        (mixture, {}, "give a tolerance"),
        (mixture, {"tolerance": 1e-4, "correction": "req"}, 'needs correction="eop"'),
        (noisy, {"tolerance": 1e-4}, "temperature needs a fixed step"),
    ],
)
def test_what_it_cannot_do_is_refused(build, keywords, words):
    with pytest.raises(ValueError, match=words):
        start(build, scheme="auto", **keywords)
