"""A solve of the user's own that reads `flow.predicted`."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import CellType, exterior_facet_indices
from problems import EXACT, ORDERS, double_well, field, largest, observed_order, owned, unwarned
from ufl import div, dx, grad, inner

import fem_eop as eop

pytestmark = unwarned


def stokes(dt, **keywords):
    """An oval drop, which its surface tension rounds through a creeping flow."""
    c = field(
        CellType.triangle, 5, 2, lambda x: np.tanh(3 - np.hypot(7 * x[0] - 3.5, 12 * x[1] - 6))
    )
    mesh = c.function_space.mesh
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    w, (u, p), (v, q) = fem.Function(W), ufl.TrialFunctions(W), ufl.TestFunctions(W)
    flow = eop.GradientFlow(
        double_well(c), c, conserved=True, mobility=1e-3, velocity=ufl.split(w)[0]
    )
    mesh.topology.create_connectivity(1, 2)
    V, walls = W.sub(0).collapse()[0], exterior_facet_indices(mesh.topology)
    problem = LinearProblem(
        (inner(grad(u), grad(v)) / 5 - p * div(v) - q * div(u) - 1e-6 * p * q) * dx,
        -flow.predicted * inner(grad(flow.predicted_mu), v) * dx,
        u=w,
        bcs=[
            fem.dirichletbc(
                fem.Function(V), fem.locate_dofs_topological((W.sub(0), V), 1, walls), W.sub(0)
            )
        ],
        petsc_options_prefix="stokes_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    )
    return c, eop.Stepper(flow, dt, before_step=lambda t: problem.solve(), **keywords)


def at_the_end(steps, scheme, end=0.4):
    c, stepper = stokes(end / steps, scheme=scheme, petsc_options=EXACT)
    stepper.run(end)
    return owned(c)


@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.sampled(3)
def test_a_stokes_solve_keeps_the_order(scheme):
    """The steps resolve the flow's first, fast relaxation. Four times longer, they show 1.76."""
    order = observed_order(lambda steps: at_the_end(steps, scheme, 0.1), 40)
    assert order == pytest.approx(ORDERS[scheme], abs=0.15)


def test_the_tolerance_sees_it_with_no_dt_max():
    exact, errors = at_the_end(200, "cn"), []
    for tolerance in (1e-3, 1e-5):
        c, stepper = stokes(100.0, tolerance=tolerance)
        stepper.run(0.4)
        errors.append(largest(owned(c) - exact))
    assert errors[0] < 0.02 and 8 < errors[0] / errors[1] < 60


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["bdf2", "cn"])
def test_the_predictions_are_of_the_time_that_is_announced(scheme, shared_path):
    """φ = t and μ = 2t, which any line through two of them gives exactly."""
    c, seen = field(values=lambda x: 0 * x[0]), []
    flow = eop.GradientFlow(c**2 * dx, c, mobility=0, source=1)

    def look(t):
        seen.append(largest([owned(flow.predicted) - t, owned(flow.predicted_mu) - 2 * t]))

    stepper = eop.Stepper(flow, 0.1, scheme=scheme, before_step=look, petsc_options=EXACT)
    stepper.step()
    seen.clear()
    stepper.run(0.5, times=[0.23, 0.2301])
    stepper.save(shared_path / "state")
    stepper.run(0.7)
    stepper.load(shared_path / "state")
    stepper.weak_form()
    assert largest(owned(flow.predicted) - 0.5) < 1e-10
    stepper.run(0.7)
    assert len(seen) > 9 and max(seen) < 1e-9
