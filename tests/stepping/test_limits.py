"""What limits a step is named, and steps that need not collapse or crawl do not."""

import pickle
from dataclasses import asdict, astuple, replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import dofs_at, double_well, field, integral, largest, owned, sibling, slope, unwarned
from scipy.special import erfc
from ufl import dx, grad

import fem_eop as eop

pytestmark = [unwarned, pytest.mark.filterwarnings("error:The (steps have stalled|tolerance)")]
NODAL = dx(scheme="GLL", degree=5)


def decaying(**keywords):
    c = field()
    return eop.Stepper(eop.GradientFlow((c**2 + slope(c) / 50) * dx, c), **keywords)


@pytest.mark.parallel
def test_each_step_names_what_set_its_length():
    assert list(decaying(dt=0.1).run(0.28).limited_by) == ["", "fixed", "fixed", "landing"]
    history = decaying(dt=1e-6, tolerance=1e-4, dt_max=0.3).run(4.5)
    order = list(dict.fromkeys(history.limited_by[1:]))
    assert order == ["start", "ramp", "error", "dt_max", "landing"]
    assert history.dt[history.limited_by == "dt_max"] == pytest.approx(0.3)
    assert decaying(dt=10, tolerance=1e-4).step().limited_by == "error"
    assert decaying(dt=1e-9, tolerance=1e-4, dt_min=1e-5).step().limited_by == "dt_min"


def test_a_seed_limits_the_step_by_its_growth():
    c = field(values=lambda x: 1e-9 * np.cos(np.pi * x[0]))
    flow = eop.GradientFlow(double_well(c), c)
    with pytest.warns(UserWarning, match="tolerance"):
        history = eop.Stepper(flow, 1, tolerance=1e-3).run(5)
    assert np.mean(history.limited_by == "growth") > 0.75


def test_the_word_is_kept_by_copies_but_is_no_field():
    record = decaying(dt=0.1, observe={"one": lambda _: 1}).step()
    assert pickle.loads(pickle.dumps(record)).limited_by == "fixed"
    plain = decaying(dt=0.1).step()
    assert replace(plain, t=2).limited_by == "fixed"
    assert len(astuple(plain)) == 8 and "limited_by" not in asdict(plain)


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["auto", "cn"])
@pytest.mark.parametrize("when", ["between runs", "between steps", "within a step"])
@pytest.mark.parametrize(("power", "factor"), [(1, 1.5), (2, 0.5), (2, 100)])
@pytest.mark.sampled(3)
def test_a_jump_in_a_constraint_is_followed(scheme, when, power, factor):
    c = field(cells=6, degree=3, values=lambda x: 1 + x[0] ** 2 * (3 - 2 * x[0]))
    scale = fem.Constant(c.function_space.mesh, 1.0)
    flow = eop.GradientFlow(slope(c) / 20 * dx, c, constraints=[c**power / scale * dx])
    first = integral(c**power * NODAL)

    def update(t):
        if when == "within a step":
            scale.value = factor if t > 0.1234 else 1

    stepper = eop.Stepper(flow, 0.01, scheme=scheme, tolerance=1e-4, before_step=update)
    stepper.run(0.1)
    scale.value = 1 if when == "within a step" else factor
    if when == "between steps":
        stepper.step()
    assert len(stepper.run(0.2)) < 150
    assert integral(c**power * NODAL) == pytest.approx(factor * first, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["auto", "bdf2", "cn"])
@pytest.mark.parametrize("switched_on", [0, 0.05])
@pytest.mark.sampled(2)
def test_heat_enters_from_a_warm_wall(scheme, switched_on):
    U = field(cells=20, degree=3, values=lambda x: 0 * x[0])
    wall = fem.Constant(U.function_space.mesh, 0.0 if switched_on else 1.0)
    bcs = [fem.dirichletbc(wall, dofs_at(U, 0), U.function_space)]
    flow = eop.GradientFlow(1e-6 * U**2 * dx, U, flux=-0.1 * (1 + U**2 / 1e6) * grad(U), bcs=bcs)
    stepper = eop.Stepper(flow, 0.01, scheme=scheme, tolerance=1e-4)
    stepper.run(switched_on)
    wall.value = 1
    stepper.run(switched_on + 0.1)
    assert eop.probe(U, [0.1]).item() == pytest.approx(erfc(0.5), rel=5e-3)


@pytest.mark.parametrize("power", [1, 2, 4])
def test_a_field_is_driven_from_exactly_zero(power):
    U = field(values=lambda x: 0 * x[0])
    t = fem.Constant(U.function_space.mesh, 0.0)
    flow = eop.GradientFlow(1e-9 * U**2 * dx, U, flux=-grad(U), source=(power + 1) * t**power)
    assert len(eop.Stepper(flow, 0.01, scheme="auto", tolerance=1e-4, time=t).run(1)) < 50
    assert largest(owned(U) - 1) < 5e-3


def kinked():
    c = field(cells=10, values=lambda x: 0.5 - np.sin(np.clip(6 * x[0] - 3, -1.57, 1.57)) / 2)
    c.x.array[:] = c.x.array.round(3)
    return eop.GradientFlow((abs(c * (1 - c)) + slope(c) / 36) * dx, c)


def grains():
    """Those of Kobayashi, Warren and Carter, with |∇θ| barely rounded."""
    order = field(CellType.quadrilateral, 5, 2, lambda x: 1 + 0 * x[0])
    angle = sibling(order, lambda x: np.tanh(20 * (np.hypot(x[0], x[1]) - 0.6)) / 2)
    boundary = order**2 * (ufl.sqrt(slope(angle) + 1e-6) / 10 + slope(angle) / 1e4)
    energy = ((1 - order) ** 2 + slope(order) / 1e3 + boundary) * dx
    return eop.GradientFlow(energy, [order, angle])


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("build", [grains, kinked])
def test_a_run_that_crawls_says_so_early(build):
    records = []
    with pytest.raises(UserWarning, match=r"stalled.*would need.*longer ones (raise|miss).*kink"):
        eop.Stepper(build(), 0.01, tolerance=1e-4).run(100, callback=records.append)
    assert len(records) < 500


def test_short_steps_that_the_user_asks_for_are_no_crawl():
    assert len(decaying(dt=1e-6, tolerance=1e-3, dt_max=1e-6).run(1, callback=beyond(3e-4))) > 300


def beyond(t):
    return lambda record: record.t > t


@pytest.mark.parametrize(("size", "is_told"), [(1e-16, False), (1e-9, True)])
def test_a_field_that_is_zero_to_rounding_is_no_reason_for_advice(size, is_told, recwarn):
    a = field()
    b = sibling(a, lambda x: size * np.cos(7 * x[0]))
    flow = eop.GradientFlow(double_well(a) + (b**2 + slope(b)) * dx, [a, b])
    eop.Stepper(flow, 0.01, tolerance=1e-4).run(0.1)
    assert any("tolerance" in str(each.message) for each in recwarn) == is_told
