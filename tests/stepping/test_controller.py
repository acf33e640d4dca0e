"""The controller's verdicts, which need no flow."""

import math

import pytest

from fem_eop.stepping.controller import RUNG, Candidate, judge


def verdict(dt=1.0, planned=1.0, error=1e-9, **keywords):
    return judge(Candidate(dt, planned, error, order=2, **keywords))


@pytest.mark.parametrize("error", [0.3, 1, 1.01, 50])
def test_the_next_step_aims_just_below_the_tolerance(error):
    result = verdict(error=error)
    assert bool(result.cause) == (error > 1)
    assert 0.9 / RUNG < result.dt * error ** (1 / 3) <= 0.9


def test_a_step_grows_by_half_at_most_and_not_after_a_rejection():
    assert 1.5 / RUNG < verdict().dt <= 1.5
    assert verdict(is_retry=True).dt == 1


@pytest.mark.parametrize("error", [math.inf, math.nan])
def test_an_estimate_that_is_not_finite_rejects(error):
    assert verdict(error=error).cause
    assert verdict(error=error).dt == pytest.approx(0.1, rel=0.05)


def test_a_rise_in_energy_or_a_fast_mode_rejects_an_accurate_step():
    assert "rose" in verdict(rise=1e-9).cause
    assert "unstable" in verdict(longest=0.4).cause
    assert not verdict(longest=0.6).cause
    assert verdict(longest=0.6).dt <= 0.6


def test_a_sliver_does_not_hold_the_step_back():
    assert verdict(dt=1e-6, error=0.9).dt == 1
