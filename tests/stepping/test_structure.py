"""What later kinds of scheme and mesh rely on."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import EXACT, double_well, field, owned

import fem_eop as eop
from fem_eop.stepping.schemes import backward_differences


@given(order=st.integers(1, 5), steps=st.lists(st.floats(0.5, 2), min_size=5, max_size=5))
def test_bdf_of_any_order_is_exact_for_polynomials(order, steps):
    dt, *spans = steps
    tau, start, ahead = backward_differences(order, dt, spans)
    times = -np.cumsum([0, *spans])[:order]
    for degree in range(order + 1):
        p = np.polynomial.Polynomial([1, 1]) ** degree
        assert (p(dt) - start @ p(times)) / tau == pytest.approx(p.deriv()(dt), abs=1e-7)
        assert (ahead @ p(times) == pytest.approx(p(dt), abs=1e-7)) == (degree < order)


@pytest.mark.parallel
def test_a_state_passes_to_a_new_discretisation_without_a_file():
    def build():
        c = field()
        flow = eop.GradientFlow(double_well(c), c, conserved=True)
        return c, eop.Stepper(flow, 1e-3, correction="none", tolerance=1e-4, petsc_options=EXACT)

    (c, first), (d, second) = build(), build()
    first.run(0.01)
    second._evolution.restore(first._evolution.capture(None), "the first")
    assert second.run(0.02).modified_energy == pytest.approx(first.run(0.02).modified_energy)
    assert owned(d) == pytest.approx(owned(c), abs=1e-10)
