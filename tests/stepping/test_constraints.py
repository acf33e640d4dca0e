"""Functionals that keep their values."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import (
    EXACT,
    ORDERS,
    dofs_at,
    double_well,
    field,
    integral,
    largest,
    observed_order,
    owned,
    sibling,
    slope,
    unwarned,
    worst_rise,
)
from ufl import dx

import fem_eop as eop

NODAL = dx(scheme="GLL", degree=7)


def normalised(values=lambda x: 1 + x[0] ** 2 * (3 - 2 * x[0]), **keywords):
    c = field(cells=6, degree=4, values=values)
    x = ufl.SpatialCoordinate(c.function_space.mesh)[0]
    energy = (slope(c) / 10 + ufl.cos(np.pi * x) * c**2 + c**4 / 4) * dx
    return eop.GradientFlow(energy, c, constraints=[c**2 * dx], **keywords)


@pytest.mark.parallel(long=True)
@pytest.mark.filterwarnings("error")
def test_a_condensate_reaches_its_ground_state():
    """The energy and the multiplier are from a separate Fourier code."""
    space = fem.functionspace(eop.box((0, 0), (8, 8), (8, 8)), ("Lagrange", 5))
    u, x = fem.Function(space), ufl.SpatialCoordinate(space.mesh)
    u.interpolate(lambda x: np.exp(-(x[0] ** 2 + 2 * x[1] ** 2) / 4))
    u.x.array[:] /= np.sqrt(4 * integral(u**2 * dx(scheme="GLL", degree=9)))
    energy = 4 * (slope(u) / 2 + ufl.dot(x, x) * u**2 / 2 + 50 * u**4) * dx
    flow = eop.GradientFlow(energy, u, constraints=[4 * u**2 * dx])
    history = eop.Stepper(flow, 1e-3, tolerance=1e-5).run(1e6)
    assert history.energy[-1] == pytest.approx(3.945944, abs=1e-4)
    assert flow.multipliers[0].value == pytest.approx(5.759754, abs=1e-4)
    assert len(history) < 200


@unwarned
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.sampled(2)
def test_the_orders(scheme, conserved):
    def solve(steps):
        flow = normalised(
            lambda x: 1 + np.cos(np.pi * x[0]) / 2,
            conserved=conserved,
            mobility=0.3 / (1 + 30 * conserved),
        )
        eop.Stepper(flow, 0.5 / steps, scheme=scheme, petsc_options=EXACT).run(0.5)
        return owned(flow.phi)

    assert observed_order(solve, 30) == pytest.approx(ORDERS[scheme], abs=0.15)


@unwarned
@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("cell", [CellType.triangle, CellType.quadrilateral])
def test_linear_constraints_hold_to_rounding_and_keep_the_energy_law(scheme, cell):
    c = field(cell, 4, 2)
    d, y = sibling(c, lambda x: x[0]), ufl.SpatialCoordinate(c.function_space.mesh)[1]
    forms = [(c + 2 * d) * dx, y * c * dx + d * ufl.ds]
    held = [fem.dirichletbc(0.0, dofs_at(d, 0), d.function_space)]
    energy = double_well(c) + double_well(d)
    flow = eop.GradientFlow(
        energy, [c, d], conserved=[True, False], bcs=[[], held], constraints=forms
    )
    before = list(map(integral, forms))
    assert worst_rise(eop.Stepper(flow, 0.1, scheme=scheme, petsc_options=EXACT), 5) < 1e-10
    eop.Stepper(flow, 0.01, scheme=scheme, petsc_options={"ksp_rtol": 1e-3}).run(0.1)
    assert list(map(integral, forms)) == pytest.approx(before, abs=1e-13)


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("scheme", ORDERS)
def test_a_nonlinear_constraint_stays_within_the_tolerance_and_its_lagrangian_falls(scheme):
    flow = normalised()
    c, (multiplier,) = flow.phi, flow.multipliers
    stepper = eop.Stepper(flow, 10, scheme=scheme, tolerance=1e-3)
    target, defect, energy = integral(c**2 * NODAL), 0.0, stepper.run(0)[0].energy
    for _ in range(60):
        last_defect, last_energy = defect, energy
        energy, defect = stepper.step().energy, integral(c**2 * NODAL) - target
        assert abs(defect) < 1e-3 * integral(2 * abs(c) * NODAL)
        assert energy - last_energy - multiplier.value * (defect - last_defect) < 1e-12
    assert stepper.t > 100


@pytest.mark.parallel(long=True)
def test_a_constraint_takes_away_an_instability_and_leaves_another():
    """Allen-Cahn at a fixed mean: the uniform mode is held, and a wave grows at 1 − κπ² − 3φ²."""
    c = field(cells=6, degree=4, values=lambda x: 0.2 + 1e-7 * np.cos(np.pi * x[0]))
    flow = eop.GradientFlow(double_well(c, 0.05), c, constraints=[c * dx])
    stepper = eop.Stepper(flow, 1e3, tolerance=1e-4)
    assert flow.multipliers[0].value == pytest.approx(0.2**3 - 0.2)
    assert largest(owned(flow.mu)) < 1e-7
    stepper.run(25)
    assert largest(owned(c) - 0.2) == pytest.approx(
        1e-7 * np.exp(25 * (0.88 - 0.05 * np.pi**2)), rel=0.05
    )


@pytest.mark.parallel(long=True)
def test_the_value_is_kept_through_a_restart_and_taken_anew_after_an_edit(shared_path):
    flows = normalised(), normalised(lambda x: 5 + x[0])
    first, second = (eop.Stepper(f, 0.01, tolerance=1e-4, petsc_options=EXACT) for f in flows)
    first.run(0.1)
    first.save(shared_path / "state")
    second.load(shared_path / "state")
    assert flows[1].multipliers[0].value == flows[0].multipliers[0].value
    assert second.run(1).energy == pytest.approx(first.run(1).energy, rel=1e-10)

    c = flows[0].phi
    c.x.array[:] *= 2
    edited = integral(c**2 * NODAL)
    first.run(50)
    assert integral(c**2 * NODAL) == pytest.approx(edited, rel=1e-6)
    for others, reason in (([], "1 constraints"), ([c**3 * dx], "had the values")):
        stepper = eop.Stepper(eop.GradientFlow(flows[0].energy, c, constraints=others), 0.01)
        with pytest.raises(ValueError, match=reason):
            stepper.load(shared_path / "state")


@unwarned
@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["bdf2", "cn"])
def test_a_constraint_that_moves_drives_the_field(scheme):
    c = field(cells=6, degree=4)
    time = fem.Constant(c.function_space.mesh, 0.0)
    flow = eop.GradientFlow((c**2 + slope(c)) * dx, c, constraints=[(c - ufl.sin(time)) * dx])
    history = eop.Stepper(flow, 0.05, scheme=scheme, time=time).run(1)
    assert history.mass == pytest.approx(0.1 + np.sin(history.t), abs=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("constraints", "conserved", "reason"),
    [
        (lambda c: c * dx, False, "must be a list"),
        (lambda c: [c**2], False, "ufl.dx"),
        (lambda c: [sibling(c, c) * dx], False, "does not depend"),
        (lambda c: [c**2 * dx, 3 * c * dx], True, r"constraints\[1\].*conserved"),
        (lambda c: [c * dx, c**2 * dx, (c - 1) ** 2 * dx], False, r"constraints\[2\] depends"),
        (lambda c: [ufl.ln(c) * dx], False, "not finite"),
    ],
)
def test_a_bad_constraint_is_named(constraints, conserved, reason):
    c = field()
    with pytest.raises((TypeError, ValueError), match=reason):
        flow = eop.GradientFlow(double_well(c), c, conserved=conserved, constraints=constraints(c))
        eop.Stepper(flow, 0.01)


@pytest.mark.long
def test_a_nonlinear_constraint_does_not_drift_in_ten_thousand_steps():
    """A source keeps the field moving all the time."""
    c = field(cells=3, degree=4, values=lambda x: 1 + x[0] ** 2 * (3 - 2 * x[0]))
    time, x = fem.Constant(c.function_space.mesh, 0.0), ufl.SpatialCoordinate(c.function_space.mesh)
    energy = (slope(c) / 10 + ufl.cos(np.pi * x[0]) * ufl.sin(time) * c**2) * dx
    flow = eop.GradientFlow(energy, c, constraints=[c**2 * dx])
    stepper = eop.Stepper(flow, 0.01, tolerance=1e-3, dt_max=0.05, time=time)
    norm, size = fem.form(c**2 * NODAL), fem.form(2 * abs(c) * NODAL)
    target = fem.assemble_scalar(norm)
    for _ in range(10_000):
        stepper.step()
        assert abs(fem.assemble_scalar(norm) - target) < 1e-3 * fem.assemble_scalar(size)
