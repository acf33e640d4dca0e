"""CN rings after a jump in μ's boundary value that is too small to have its step rejected."""

import itertools

import pytest
from dolfinx import fem
from problems import dofs_at, double_well, field

import fem_eop as eop


@pytest.mark.parallel
@pytest.mark.parametrize("jump", [1e-4, 3e-4])
def test_ringing_does_not_hold_the_step_back(jump):
    c = field(cells=8, values=lambda x: -1 + 0 * x[0])
    potential = fem.Constant(c.function_space.mesh, 0.0)

    def open_reservoir(t):
        potential.value = jump * (t > 0.771)

    held = [fem.dirichletbc(potential, dofs_at(c, 0), c.function_space)]
    flow = eop.GradientFlow(double_well(c), c, conserved=True, mu_bcs=held)
    stepper = eop.Stepper(flow, 1e-3, scheme="cn", tolerance=1e-5, before_step=open_reservoir)
    count = itertools.count()
    assert stepper.run(1e4, callback=lambda _: next(count) == 120).t[-1] == 1e4
