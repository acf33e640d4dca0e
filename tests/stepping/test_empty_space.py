"""Empty space around a pattern changes neither the steps' accuracy nor the warnings."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import integral, sibling, slope
from ufl import dx

import fem_eop as eop

pytestmark = pytest.mark.parallel


def drop(side, dimension=1, radius=6.0, degree=4):
    """1 within `radius` of a corner, and 0 elsewhere."""
    mesh = eop.box([0] * dimension, [side] * dimension, [side // 3] * dimension)
    c = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)), name="c")
    c.interpolate(lambda x: (1 + np.tanh((radius - np.linalg.norm(x, axis=0)) / 2**0.5)) / 2)
    return c


def tilted(c, tilt):
    return (c**2 * (1 - c) ** 2 + tilt * c**2 * (3 - 2 * c) + slope(c) / 2) * dx


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize(("dimension", "wide"), [(1, 3000), (2, 90), (3, 24)])
def test_a_shrinking_drop_is_as_accurate_in_a_large_box(dimension, wide):
    def volume(side, tolerance):
        c = drop(side, dimension, degree=3)
        flow = eop.GradientFlow(tilted(c, 0.1 * (dimension == 1)), c)
        eop.Stepper(flow, 0.01, tolerance=tolerance).run(8 if dimension < 3 else 5)
        return integral(c * dx)

    exact = volume(12, 1e-6)
    near, far = (abs(volume(side, 3e-4) - exact) for side in (12, wide))
    assert far < 1.6 * near


@pytest.mark.parallel(long=True)
def test_a_field_that_fills_the_box_does_not_dilute_a_drop_in_another():
    def volume(side, tolerance):
        c = drop(side)
        other = sibling(c, lambda x: np.cos(np.pi * x[0] / side))
        flow = eop.GradientFlow(tilted(c, 0.1) + other**2 / 1e3 * dx, [c, other])
        eop.Stepper(flow, 0.01, tolerance=tolerance).run(8)
        return integral(c * dx)

    exact = volume(12, 1e-6)
    assert abs(volume(3000, 3e-4) - exact) < 1.6 * abs(volume(12, 3e-4) - exact)


@pytest.mark.parallel(long=True)
def test_a_uniform_change_is_not_magnified_by_a_faint_bump():
    def steps(bump):
        c = drop(3000)
        c.x.array[:] = 1 + bump * c.x.array
        return len(eop.Stepper(eop.GradientFlow(c**2 * dx, c), 1e-3, tolerance=1e-5).run(1))

    assert steps(1e-6) == steps(0)


@pytest.mark.filterwarnings("error")
def test_the_tolerance_is_not_called_large_beside_a_small_drop():
    c = drop(3000)
    history = eop.Stepper(eop.GradientFlow(tilted(c, 0.1), c), 0.01, tolerance=2e-2).run(0.1)
    assert np.sqrt(integral(c**2 * dx) / 3000) < 5 * 2e-2
    assert history.t[-1] == 0.1


@pytest.mark.parametrize("side", [60, 60000])
def test_a_long_fixed_step_is_noticed_in_any_box(side):
    c = drop(side, radius=side / 2)
    flow = eop.GradientFlow(c**2 / 1e9 * dx, c, velocity=ufl.as_vector([1.0]))
    with pytest.warns(eop.ConsistencyWarning, match="error of each step"):
        eop.Stepper(flow, 0.7, scheme="cn").run(7)
