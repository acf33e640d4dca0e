"""Times that differ by rounding are one landing, and all others stay apart."""

import itertools

import numpy as np
import pytest
import pyvista
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import double_well, field

import fem_eop as eop
from fem_eop.run.landings import Stops

pytestmark = pytest.mark.filterwarnings("error")


def stepper(start, dt, **keywords):
    c = field(cells=4)
    clock = fem.Constant(c.function_space.mesh, float(start))
    flow = eop.GradientFlow(double_well(c, 0.1), c, mobility=0.01)
    return eop.Stepper(flow, dt, time=clock, **keywords)


def landings(start, until, times, dt):
    return Stops(times, until, start, dt).after(eop.Record(start, 0.0, 0, 0, 0, 0, 0, 0))


def frames(folder):
    return pyvista.get_reader(folder / "fields.pvd").time_values


GRIDS = {
    "arange": lambda a, h, n: np.arange(a, a + (n + 0.5) * h, h),
    "backwards": lambda a, h, n: np.arange(a + n * h, a - h / 2, -h),
    "linspace": lambda a, h, n: np.linspace(a, a + n * h, n + 1),
    "cumsum": lambda a, h, n: np.cumsum([a] + [h] * n),
    "shifted": lambda a, h, n: a + np.cumsum([h] * n),
}


@settings(max_examples=300)
@given(
    kinds=st.lists(st.sampled_from(list(GRIDS)), min_size=1, max_size=3),
    offset=st.sampled_from([0, 3, 1000, -7, -200, -3000, 10**6, 10**9, -(10**9)]),
    spacing=st.sampled_from([1e-12, 3e-7, 0.001, 0.1, 0.7, 1e5 / 3]),
    count=st.sampled_from([1, 7, 200, 3000]),
    steps=st.sampled_from([1e-3, 1, 1000]),
)
def test_grids_of_one_spacing_land_once_on_each_time(kinds, offset, spacing, count, steps):
    start, until = offset * spacing, (offset + count) * spacing
    times = np.concatenate([GRIDS[kind](start, spacing, count) for kind in kinds])
    found = landings(start, until, times, spacing / steps)
    assert (len(found), found[-1]) == (count, until)


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.parametrize("start", [0, 1, -0.2, 1e6])
@pytest.mark.sampled(3)
def test_a_fixed_step_goes_from_one_time_to_the_next(kind, start):
    history = stepper(start, 0.001).run(start + 0.2, times=GRIDS[kind](start, 0.001, 200))
    assert history.dt[1:].tolist() == pytest.approx([0.001] * 200, rel=1e-4)
    assert history.t[-1] == start + 0.2


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("dt", [1e-14, 1000])
def test_the_first_adaptive_step_has_no_say_in_the_landings(dt):
    times = np.arange(1, 1.2005, 0.001)
    reached = stepper(1, dt, tolerance=1e-4).run(1.2, times=times).t
    assert reached[np.isin(reached, [*times, 1.2])].tolist() == [*times[:-1], 1.2]


@pytest.mark.parametrize("convert", [np.asarray, np.ndarray.tolist])
@pytest.mark.parametrize(
    ("start", "until", "times"),
    [
        (0.1, 0.7, np.linspace(0.1, 0.7, 7, dtype=np.float32)),
        (0.7, 1.1, np.linspace(0.7, 1.1, 5, dtype=np.float32)),
        (1, 1.2, np.arange(1, 1.2005, 0.001, dtype=np.float32)),
        (-1, 0, np.arange(-1, 0.05, 0.1, dtype=np.float32)),
        (0, 10, np.cumsum([0] + [0.1] * 100, dtype=np.float32)),
    ],
)
def test_times_in_single_precision(start, until, times, convert):
    history = stepper(start, 1).run(until, times=convert(times))
    assert history.t.tolist() == [start, *times[1:-1].tolist(), until]


def test_a_time_that_is_zero_but_for_rounding():
    assert stepper(0, 0.1).run(0.1, times=[3 * 0.1 - 0.3, 0.1]).t.tolist() == [0, 0.1]


def test_a_few_entries_of_a_long_sum():
    times = np.cumsum([0.001] * 100_000)[9_999::10_000]
    assert len(landings(0, 100, times, 0.001)) == 10


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("tolerance", [None, 1e-4])
@pytest.mark.parametrize(("start", "dt"), [(1, 0.001), (3, 0.003), (-0.2, 0.001), (1e6, 0.001)])
@pytest.mark.sampled(2)
def test_a_run_to_the_time_that_a_sum_has_reached_takes_no_step(start, dt, tolerance):
    marcher, end = stepper(start, dt, tolerance=tolerance), start + 200 * dt
    for t in np.cumsum([start] + [dt] * 200):
        marcher.run(t)
    assert marcher.t != end
    assert len(marcher.run(end)) == 1
    assert marcher.t >= end
    assert marcher.run(end + dt, times=[end]).dt[1:].min() > dt / 10


@pytest.mark.parallel
@pytest.mark.parametrize("end", [0.1, 0.7])
def test_an_end_in_single_and_then_in_double_precision(end, shared_path):
    stepper(0, 0.1).run(np.float32(end), output=shared_path)
    for until in (end, 1):
        stepper(0, 0.1).run(until, times=[end], output=shared_path, resume=True)
    assert frames(shared_path) == [0, float(np.float32(end)), 1]


@pytest.mark.parallel
def test_a_loop_of_runs_ends_and_doubles_no_frame(shared_path):
    marcher, runs = stepper(0, 0.1), itertools.count(1)
    while marcher.t < 1 and next(runs) < 20:
        marcher.run(min(marcher.t + 0.1, 1), output=shared_path)
    assert marcher.t == 1
    marcher.run(1.1, output=shared_path)
    assert frames(shared_path) == pytest.approx(np.arange(12) / 10)


@pytest.mark.parallel(long=True)
def test_a_skipped_stage_ends_with_its_own_last_record(shared_path):
    times = np.cumsum([3] + [0.003] * 201)
    stepper(3, 0.003).run(times[-1], times=times[-2], output=shared_path)
    assert times[-2] > 3.6
    with pytest.warns(UserWarning, match="already reach"):
        history = stepper(3, 0.003).run(3.6, output=shared_path, resume=True)
    assert history.t[-1] == times[-2]


@pytest.mark.parametrize(
    ("start", "times", "dt"),
    [
        (0, np.geomspace(1e-18, 1e12, 11), 1),
        (0, [1e-15, 1], 0.01),
        (0, [1e-20, 1], 1e-21),
        (0, [0.5, 0.5 + 1e-12, 1], 0.01),
        (0, [1 - 1e-12, 1], 0.01),
        (0, [1, 1 + 2**-20, 2], 0.01),
        (0, np.float32([0.5, 0.50001, 1]), 0.001),
        (1, 1 + 2.0**-23 * np.arange(1, 100), 1),
        (1e6, 1e6 + np.arange(1, 100) / 8, 10),
        (1e9, 1e9 + 1e-4 * np.arange(1, 3000), 1),
        (0, 1e9 + 1e-4 * np.arange(1, 3000), 1),
        (1e9, [1e9 + 10, 1e9 + 10.001, 1e9 + 20], 0.001),
        (1e9, [1e9 + 1e-4], 1),
        (-1e6, np.geomspace(1e-12, 1, 13), 1),
    ],
)
def test_close_times_that_are_meant_stay_apart(start, times, dt):
    assert landings(start, float(times[-1]), times, dt) == list(map(float, times))


@pytest.mark.parallel
def test_a_time_just_past_the_end_or_an_end_just_passed_is_pointed_out():
    marcher = stepper(0, 0.1)
    with pytest.warns(UserWarning, match="past the end"):
        marcher.run(1, times=[1 + 1e-10])
    with pytest.raises(ValueError, match="before the time reached"):
        marcher.run(1 - 1e-10)
