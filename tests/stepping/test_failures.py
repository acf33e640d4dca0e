"""A run that cannot go on names its own cause, and one that can is not stopped."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import dofs_at, double_well, field, largest, owned, slope, unwarned, wavy
from ufl import dx

import fem_eop as eop

pytestmark = [unwarned]


def faint(values=lambda x: 1 + 0 * x[0]):
    return field(cells=6, values=lambda x: 1e-5 * values(x))


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("tolerance", [None, 1e-6])
@pytest.mark.parametrize("in_energy", [0, 1])
@pytest.mark.sampled(2)
@pytest.mark.long
def test_growth_that_a_source_ends_is_no_runaway(in_energy, tolerance):
    c = faint()
    energy = (slope(c) - in_energy * c**2) / 2 * dx
    flow = eop.GradientFlow(energy, c, source=(1 - in_energy) * c - c**2)
    eop.Stepper(flow, 0.1, tolerance=tolerance).run(25)
    assert largest(owned(c) - 1) < 1e-4


@pytest.mark.parallel
def test_growth_that_the_mobility_ends_is_no_runaway():
    c = faint()
    eop.Stepper(eop.GradientFlow((slope(c) - c**2) / 2 * dx, c, mobility=1 - c**2), 0.1).run(25)
    assert largest(owned(c) - 1) < 1e-2


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The tolerance .* is large")
def test_mass_that_a_source_adds_is_no_runaway():
    c = faint()
    flow = eop.GradientFlow((slope(c) - c**2) / 2 * dx, c, conserved=True, source=1.0)
    assert eop.Stepper(flow, 1e-4, tolerance=1e-4).run(5)[-1].mass == pytest.approx(5 + 1e-5)


@pytest.mark.parallel
def test_a_field_that_its_bcs_raise_is_no_runaway():
    c = faint()
    wall = fem.Constant(c.function_space.mesh, 1e-5)
    bcs = [fem.dirichletbc(wall, dofs_at(c, 0, 1), c.function_space)]
    flow = eop.GradientFlow((slope(c) - c**2) / 2 * dx, c, bcs=bcs)
    stepper = eop.Stepper(flow, 0.1, before_step=lambda t: wall.value.fill(1e-5 * np.exp(t)))
    stepper.run(10)
    assert largest(owned(c)) == pytest.approx(1e-5 * np.exp(10), rel=1e-2)


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("how", ["source", "bcs", "conserved"])
def test_a_true_runaway_is_still_named(how):
    c = field(cells=6)
    keywords = {
        "source": {"source": 0.1},
        "bcs": {"bcs": [fem.dirichletbc(0.6, dofs_at(c, 0), c.function_space)]},
        "conserved": {"conserved": True, "mobility": 0.01},
    }
    flow = eop.GradientFlow((slope(c) / 100 - c**2) * dx, c, **keywords[how])
    with pytest.raises(eop.StepError, match="−∞"):
        eop.Stepper(flow, 0.02).run(100)


@pytest.mark.parallel
@pytest.mark.parametrize("tolerance", [None, 1e-4])
def test_a_starved_solver_is_named(tolerance):
    c = field(values=wavy)
    options = {"ksp_max_it": 0, "pc_type": "jacobi"}
    flow = eop.GradientFlow(double_well(c), c, conserved=True)
    with pytest.raises(eop.StepError, match="ksp_max_it") as caught:
        eop.Stepper(flow, 1e-3, tolerance=tolerance, petsc_options=options).run(1)
    assert "bounded" not in str(caught.value)


@pytest.mark.parametrize("scheme", [pytest.param("bdf2", marks=pytest.mark.long), "cn"])
@pytest.mark.long
def test_tails_that_the_mesh_cannot_hold_ask_for_a_finer_one(scheme):
    c = field(
        cells=40,
        degree=4,
        values=lambda x: 0.5 + 0.02 * np.cos(4 * np.pi * x[0]) + 0.01 * np.cos(7 * np.pi * x[0]),
    )
    mixing = c * ufl.ln(c) + (1 - c) * ufl.ln(1 - c) + 12 * c * (1 - c)
    flow = eop.GradientFlow(
        (mixing + 5e-4 * slope(c)) * dx, c, mobility=c * (1 - c), conserved=True
    )
    with pytest.raises(eop.StepError, match=r"refine the mesh.*floor"):
        eop.Stepper(flow, 1e-4, scheme=scheme, tolerance=1e-4).run(0.2)
