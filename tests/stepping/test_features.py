"""Whole runs of every feature on every path, judged by `solver="form"`.

The form is differentiated by UFL and assembled by FFCx, and the other paths use neither for the
energy. Each also runs with the thresholds on size lowered. A new feature belongs in `features.py`.
"""

import numpy as np
import pytest
import sizes
from features import (
    FLOWS,
    PATHS,
    constrained,
    dirichlet,
    forced,
    mixture,
    paths_for,
    reacting,
    several,
    start,
    walls,
)
from problems import EXACT, ORDERS, PAIRS, largest, owned, unwarned

from fem_eop import _sizes

pytestmark = unwarned


def outcome(build, until, **keywords):
    flow, stepper = start(build, **keywords)
    with stepper:
        history = stepper.run(until)
    problem = flow._problem
    columns = [history.t, history.energy, history.modified_energy, history.dissipation]
    return [*columns, *map(owned, (*problem.fields, *problem.potentials))]


def assert_alike(found, expected, label):
    for index, (ours, forms) in enumerate(zip(found, expected, strict=True)):
        assert largest(ours - forms) < 1e-7 * max(largest(forms), 1), (label, index)


def assert_all_paths_agree_with_the_form(build, until, monkeypatch, **keywords):
    expected = outcome(build, until, solver="form", **keywords)
    for thresholds in ({}, sizes.LARGE):
        sizes.lower(monkeypatch, thresholds)
        for path in paths_for(build):
            found = outcome(build, until, **PATHS[path], **keywords)
            assert_alike(found, expected, (path, bool(thresholds)))
    sizes.lower(monkeypatch, sizes.HUGE)
    assert_alike(outcome(build, until, petsc_options=EXACT, **keywords), expected, "huge")


@pytest.mark.parallel
@pytest.mark.parametrize("build", FLOWS, ids=lambda build: build.__name__)
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.sampled(7)
def test_every_feature(build, scheme, monkeypatch):
    assert_all_paths_agree_with_the_form(build, 4.7e-3, monkeypatch, scheme=scheme)


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("build", [mixture, dirichlet], ids=lambda build: build.__name__)
@pytest.mark.parametrize(("scheme", "correction"), PAIRS)
@pytest.mark.sampled(8)
def test_every_scheme_and_correction(build, scheme, correction, monkeypatch):
    keywords = {"scheme": scheme, "correction": correction, "dt": 0.01}
    assert_all_paths_agree_with_the_form(build, 0.12, monkeypatch, **keywords)


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize(
    "build", [several, forced, walls, constrained], ids=lambda build: build.__name__
)
@pytest.mark.parametrize("scheme", ["bdf2", "cn", "auto"])
@pytest.mark.sampled(4)
@pytest.mark.long
def test_adaptive_steps(build, scheme, monkeypatch):
    keywords = {"scheme": scheme, "tolerance": 0.02, "dt_max": 1e-3}
    assert_all_paths_agree_with_the_form(build, 5e-3, monkeypatch, **keywords)


@pytest.mark.long
def test_stiff_sources():
    keywords = {"scheme": "auto", "tolerance": 0.02, "dt_max": 1e-3, "petsc_options": EXACT}
    expected = outcome(reacting, 3e-3, solver="form", **keywords)
    assert_alike(outcome(reacting, 3e-3, **keywords), expected, "reacting")


def test_the_form_itself_takes_the_step(monkeypatch):
    """Its run must not notice if the other paths' equations are wrong."""
    expected = outcome(mixture, 3e-3, solver="form")
    monkeypatch.setattr("fem_eop.discrete.system.equations.load", None)
    assert np.array_equal(outcome(mixture, 3e-3, solver="form")[-2], expected[-2])


def test_the_tests_lower_every_threshold():
    assert {name for name in vars(_sizes) if name.isupper()} == set(sizes.HUGE)
