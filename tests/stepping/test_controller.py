"""The controller's verdicts, which need no flow."""

import math
from types import SimpleNamespace

import pytest

from fem_eop.control import limiters
from fem_eop.control.controller import RUNG, Limit, judge


def verdict(*others, dt=1.0, planned=1.0, error=1e-9, growth=1.5):
    review = SimpleNamespace(dt=dt, is_first=False, error=lambda order: error)
    return judge([limiters.by_error(review, 2), *others], dt, planned, growth)


def by_motion(longest):
    return limiters.by_motion(SimpleNamespace(dt=1.0, is_first=False, motion=longest), 2)


@pytest.mark.parametrize("error", [0.3, 1, 1.01, 50])
def test_the_next_step_aims_just_below_the_tolerance(error):
    result = verdict(error=error)
    assert bool(result.cause) == (error > 1)
    assert 0.9 / RUNG < result.dt * error ** (1 / 3) <= 0.9


def test_a_step_grows_by_half_at_most_and_not_after_a_rejection():
    assert 1.5 / RUNG < verdict().dt <= 1.5
    assert verdict(growth=1).dt == 1


@pytest.mark.parametrize("error", [math.inf, math.nan])
def test_an_estimate_that_is_not_finite_rejects(error):
    assert verdict(error=error).cause
    assert verdict(error=error).dt == pytest.approx(0.1, rel=0.05)


def test_any_limiter_can_reject_an_accurate_step():
    assert "rose" in verdict(Limit("energy", 0.5, "The energy rose.")).cause
    assert "gathers" in verdict(by_motion(0.4)).cause
    assert not verdict(by_motion(0.6)).cause
    assert verdict(by_motion(0.6)).dt <= 0.6


def test_the_tightest_limit_gives_its_name():
    assert verdict(by_motion(0.6), error=0.9).name == "growth"
    assert verdict(by_motion(1.2), error=0.9).name == "error"
    assert verdict(by_motion(2.0)).name == "ramp"


def test_a_sliver_does_not_hold_the_step_back():
    assert verdict(dt=1e-6, error=0.9).dt == 1
