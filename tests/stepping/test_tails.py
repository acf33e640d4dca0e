"""A deep quench has tails far thinner than its interfaces."""

import numpy as np
import pytest
import ufl
from problems import field, slope
from ufl import dx

import fem_eop as eop


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize(("cells", "is_too_coarse"), [(9, True), (30, False)])
@pytest.mark.long
def test_tails_that_the_mesh_misses_are_reported(cells, is_too_coarse, recwarn):
    c = field(cells=cells, degree=4, values=lambda x: 0.5 + 0.2 * np.cos(np.pi * x[0]))
    mixing = c * ufl.ln(c) + (1 - c) * ufl.ln(1 - c) + 8 * c * (1 - c)
    flow = eop.GradientFlow(
        (mixing + 8e-3 * slope(c)) * dx, c, mobility=c * (1 - c), conserved=True
    )
    eop.Stepper(flow, 1e-4, tolerance=1e-4).run(1e3)
    assert ["tails" in str(warning.message) for warning in recwarn] == [True] * is_too_coarse
    least = c.function_space.mesh.comm.allreduce(c.x.array.min(), min)
    assert is_too_coarse or least == pytest.approx(np.exp(-8), rel=0.02)
