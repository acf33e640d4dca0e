"""Bounds and irreversibility, against exact laws and PETSc's own solver for inequalities."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc
from problems import (
    DIMENSIONS,
    EXACT,
    dofs_at,
    double_well,
    field,
    integral,
    largest,
    obstacle,
    owned,
    sibling,
    sine_step,
    slope,
    tensor,
    unwarned,
)
from ufl import dx, grad, inner

import fem_eop as eop

AUTO = {"scheme": "auto", "tolerance": 1e-4}


def on_line(length, cells, values):
    phi = fem.Function(fem.functionspace(eop.box([0], [length], [cells]), ("Lagrange", 1)))
    phi.interpolate(lambda x: values(x[0]))
    return phi


def is_within(phi, low, high):
    return largest((owned(phi) < low) | (owned(phi) > high)) == 0


@pytest.mark.parallel
def test_the_surface_tension_and_the_profile():
    phi = on_line(10, 200, lambda x: np.clip(x - 4.5, 0, 1))
    flow = eop.GradientFlow(obstacle(phi), phi, bounds=(0, 1))
    assert eop.Stepper(flow, 1e-3, **AUTO).run(50).energy[-1] == pytest.approx(np.pi / 8, rel=1e-3)
    assert largest(owned(phi) - owned(sibling(phi, lambda x: sine_step(x[0] - 5)))) < 2e-3
    assert largest(owned(flow.mu)) < 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize("solver", [None, "lu", "multigrid"])
@pytest.mark.sampled(2)
def test_a_circle_loses_area_at_the_known_rate(solver):
    phi = on_line(20, 400, lambda r: sine_step(16 - r))
    r = ufl.SpatialCoordinate(phi.function_space.mesh)[0]
    flow = eop.GradientFlow(obstacle(phi), phi, bounds=(0, 1), weight=2 * np.pi * r)
    history = eop.Stepper(flow, 0.01, solver=solver, **AUTO).run(50, times=[10])
    lost = history.mass[history.t == 10][0] - history.mass[-1]
    assert lost / 40 == pytest.approx(2 * np.pi, rel=5e-3)
    assert np.diff(history.energy).max() < 0


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("scheme", ["cn", "auto", "bdf2"])
@pytest.mark.sampled(2)
def test_the_conserved_obstacle(scheme):
    u = on_line(40, 800, lambda x: 0.2 * np.cos(7 * np.pi * x / 40) + 0.1 * np.cos(np.pi * x / 4))
    flow = eop.GradientFlow((1 - u**2 + slope(u)) / 2 * dx, u, conserved=True, bounds=(-1, 1))
    stepper = eop.Stepper(flow, 0.01, scheme=scheme, tolerance=5e-5)
    history = stepper.run(10, times=[4], callback=lambda _: not is_within(u, -1, 1))
    assert history.energy[np.isin(history.t, (4, 10))] == pytest.approx([18.238, 11.909], rel=3e-3)
    assert np.abs(history.mass).max() < 1e-12
    assert largest(owned(u)) == 1


@unwarned
@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.parametrize("solver", [None, "lu", "multigrid", "form"])
def test_a_step_is_petscs_solution_of_the_inequality(conserved, solver):
    phi = field(CellType.triangle, 12, 1, lambda x: np.clip(3 - 4 * np.hypot(x[0], x[1]), 0, 1))
    space, dt, old = phi.function_space, 2e-4, phi.x.array.copy()
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    M, S = (
        fem.assemble_matrix(fem.form(inner(a, b) * dx)).to_dense()
        for a, b in ((u, v), (grad(u), grad(v)))
    )
    # The equation of μ comes first, as the bounds on φ pair with it.
    matrix = np.block([[S - 400 * M, -M], [M, dt * (S / 99 if conserved else M)]])
    load = np.concatenate([-200 * M.sum(axis=1), M @ old])
    jacobian = PETSc.Mat().createDense(matrix.shape, array=matrix).convert("aij")
    x, residual, low, high = (jacobian.createVecRight() for _ in range(4))
    x.array[:] = np.concatenate([old, 0 * old])
    low.array[:] = np.repeat([0, PETSc.NINFINITY], len(old))
    high.array[:] = np.repeat([1, PETSc.INFINITY], len(old))
    snes = PETSc.SNES().create()
    snes.setType("vinewtonrsls")
    snes.setFunction(lambda _, x, f: f.setArray(matrix @ x.array_r - load), residual)
    snes.setJacobian(lambda *_: None, jacobian)
    snes.setVariableBounds(low, high)
    snes.setTolerances(rtol=1e-13, stol=0)
    snes.getLineSearch().setType("basic")
    snes.getKSP().getPC().setType("svd")
    snes.solve(None, x)
    assert snes.getConvergedReason() > 0

    energy, mobility = (200 * phi * (1 - phi) + slope(phi) / 2) * dx, 1 / 99 if conserved else 1
    flow = eop.GradientFlow(energy, phi, bounds=(0, 1), conserved=conserved, mobility=mobility)
    eop.Stepper(flow, dt, scheme="bdf1", solver=solver, petsc_options=EXACT).step()
    assert np.abs(phi.x.array - old).max() > 0.01
    assert phi.x.array == pytest.approx(x.array[: len(old)], abs=1e-9)
    assert flow.mu.x.array == pytest.approx(x.array[len(old) :], abs=1e-6)


@unwarned
@pytest.mark.parametrize(
    ("cell", "degree", "is_accepted"),
    [
        (CellType.interval, 5, True),
        (CellType.quadrilateral, 2, True),
        (CellType.hexahedron, 2, True),
        (CellType.triangle, 1, True),
        (CellType.triangle, 2, False),
        (CellType.triangle, 3, True),
        (CellType.triangle, 4, None),
        (CellType.tetrahedron, 1, True),
        (CellType.tetrahedron, 2, False),
        (CellType.tetrahedron, 3, None),
    ],
)
@pytest.mark.sampled(2)
@pytest.mark.filterwarnings("ignore:The field is zero everywhere")
def test_a_pure_phase_stays_at_its_bound_on_every_element_accepted(cell, degree, is_accepted):
    for value, conserved in ((0.0, False), (1.0, True)):
        phi = field(cell, 6 - DIMENSIONS[cell], degree, lambda x, value=value: value + 0 * x[0])
        flow = eop.GradientFlow(obstacle(phi, 0.01), phi, bounds=(0, 1), conserved=conserved)
        try:
            stepper = eop.Stepper(flow, 0.01)
        except ValueError as error:
            assert "positive integrals" in str(error)
            assert not is_accepted
            return
        stepper.run(0.03)
        assert is_accepted is not False
        assert set(phi.x.array) == {value}


@unwarned
@pytest.mark.parallel(long=True)
@given(
    st.integers(0, 99),
    st.booleans(),
    st.sampled_from(["bdf1", "cn"]),
    st.sampled_from(["eop", "req", "none"]),
)
def test_the_energy_law_the_bounds_and_the_mass_hold_at_a_fixed_step(
    seed, conserved, scheme, correction
):
    phi = field(cells=30, degree=1, values=lambda x: 0.5 + 0 * x[0])
    eop.add_noise(phi, amplitude=0.9, seed=seed)
    phi.x.array[:] = phi.x.array.clip(0, 1)
    energy = obstacle(phi, 0.01) + phi**4 / 9 * dx
    flow = eop.GradientFlow(energy, phi, bounds=(0, 1), conserved=conserved)
    stepper = eop.Stepper(flow, 0.01 if conserved else 0.3, scheme=scheme, correction=correction)
    records = [stepper.step() for _ in range(8)]
    assert np.diff([record.modified_energy for record in records]).max() < 1e-9
    assert is_within(phi, 0, 1)
    assert not conserved or np.ptp([record.mass for record in records]) < 1e-14


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["cn", "auto", "bdf2"])
@pytest.mark.sampled(2)
def test_an_irreversible_field_keeps_the_greatest_value_that_it_had(scheme):
    """φ' = sin t − φ, until that turns negative."""
    phi = field(cells=4, degree=1, values=lambda x: 0 * x[0])
    t, seen = fem.Constant(phi.function_space.mesh, 0.0), [0.0]
    flow = eop.GradientFlow(((phi - ufl.sin(t)) ** 2 + slope(phi)) / 2 * dx, phi, irreversible=True)
    stepper = eop.Stepper(flow, 0.01, scheme=scheme, tolerance=1e-6, time=t)
    stepper.run(5, callback=lambda _: seen.append(largest(owned(phi))))
    times = np.linspace(0, 5, 10_000)
    assert seen[-1] == pytest.approx(max(np.sin(times) - np.cos(times) + np.exp(-times)) / 2, 2e-4)
    assert np.diff(seen).min() == 0


@pytest.mark.parallel
def test_a_membrane_comes_to_rest_on_an_obstacle_that_is_an_expression_or_a_function():
    """It leaves the parabola along its tangents through the two ends."""
    for is_function in (False, True):
        u = field(cells=100, degree=1, values=lambda x: 4 * x[0] * (1 - x[0]))
        x = ufl.SpatialCoordinate(u.function_space.mesh)[0]
        floor = sibling(u, lambda x: 0.5 - 4 * (x[0] - 0.5) ** 2)
        bounds = (floor if is_function else 0.5 - 4 * (x - 0.5) ** 2, None)
        bcs = [fem.dirichletbc(0.0, dofs_at(u, 0, 1), u.function_space)]
        eop.Stepper(eop.GradientFlow(slope(u) * dx, u, bounds=bounds, bcs=bcs), 1e-3, **AUTO).run(5)
        rim = sibling(u, lambda x: np.minimum(x[0], 1 - x[0]))
        expected = np.where(owned(rim) < 8**-0.5, (4 - 8**0.5) * owned(rim), owned(floor))
        assert largest(owned(u) - expected) < 1e-4
        assert not is_function or is_within(u, owned(floor), np.inf)


@pytest.mark.parallel
@pytest.mark.parametrize(("conserved", "solver"), [(False, None), (True, "lu"), (True, None)])
def test_a_bound_that_rises_or_jumps_pushes_the_field(conserved, solver):
    phi = field(cells=20, degree=1, values=lambda x: x[0])
    low = fem.Constant(phi.function_space.mesh, 0.0)
    energy = (slope(phi) / 99 - (phi - 0.5) ** 2) * dx
    flow = eop.GradientFlow(energy, phi, bounds=(low, 1), conserved=conserved)

    def lift(t):
        low.value = t / 10 + 0.2 * (t > 0.5)

    history = eop.Stepper(flow, 1e-3, before_step=lift, tolerance=1e-3, solver=solver).run(1)
    assert 1 - largest(1 - owned(phi)) == pytest.approx(0.3, abs=1e-15)
    assert len(history.t) < 200
    assert not conserved or np.ptp(history.mass) < 1e-13


def test_each_component_of_a_vector_can_have_its_own_bounds():
    m = tensor(field(cells=4, degree=1), lambda x: [x[0] / 9, -x[0] / 9])
    energy = (slope(m) - 9 * (m[0] - m[1])) * dx
    flow = eop.GradientFlow(energy, m, bounds=(-0.5, ufl.as_vector([0.25, 2])))
    eop.Stepper(flow, 0.01, **AUTO).run(1)
    assert np.unique(m.x.array.reshape(-1, 2), axis=0).tolist() == [[0.25, -0.5]]


@pytest.mark.parallel
def test_bounds_that_a_smooth_well_only_approaches_change_nothing():
    def run(**bounds):
        phi = field(cells=60, degree=1, values=lambda x: np.clip(9 - 20 * x[0], -1, 1))
        flow = eop.GradientFlow(double_well(phi, 1e-3), phi, **bounds)
        return len(eop.Stepper(flow, 0.01, **AUTO).run(1000).t), owned(phi)

    (steps, free), (bounded_steps, bounded) = run(), run(bounds=(-1, 1))
    assert largest(bounded - free) < 1e-3
    assert bounded_steps < 1.3 * steps


def test_a_seed_far_below_the_tolerance_grows_at_its_rate():
    phi = on_line(2 * np.pi, 64, lambda x: 0.5 + 1e-9 * np.cos(x / 2))
    flow = eop.GradientFlow(obstacle(phi), phi, bounds=(0, 1), conserved=True)
    eop.Stepper(flow, 0.01, **AUTO).run(80)
    assert np.ptp(phi.x.array) / 2 == pytest.approx(1e-9 * np.exp(80 * 3 / 16), rel=0.05)


def test_a_concave_energy_is_no_runaway_between_bounds():
    phi = on_line(1, 4, lambda x: 1e-6 + 0 * x)
    flow = eop.GradientFlow((slope(phi) - phi**2) * dx, phi, bounds=(-1, 1))
    assert eop.Stepper(flow, 0.1).run(9).energy[-1] == pytest.approx(-1)


@unwarned
def test_a_degenerate_mobility_and_noise_keep_the_bounds_and_the_mass():
    for keywords in ({"temperature": 1e-3}, {}):
        phi = on_line(10, 50, lambda x: sine_step(2 * (x - 5)))
        mobility = 1 if keywords else phi * (1 - phi)
        flow = eop.GradientFlow(
            obstacle(phi), phi, bounds=(0, 1), conserved=True, mobility=mobility, **keywords
        )
        stepper = eop.Stepper(flow, 0.01)
        history = stepper.run(0.5, callback=lambda _, phi=phi: not is_within(phi, 0, 1))
        assert history.t[-1] == 0.5
        assert np.ptp(history.mass) < 1e-13


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("degree", [3, 1])
@pytest.mark.sampled(2)
def test_a_new_mesh_keeps_the_bounds_and_the_mass(degree):
    def build(mesh):
        phi = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
        phi.interpolate(lambda x: sine_step(6 - np.hypot(x[0] / 1.4, x[1] * 1.4)))
        return eop.GradientFlow(obstacle(phi), phi, bounds=(0, 1), conserved=True)

    coarse = eop.box((0, 0), (16, 16), (4, 4), cell_type=CellType.triangle)
    flow, meshes = eop.AdaptiveFlow(build, coarse, min_size=0.6), []

    def watch(_):
        meshes.append(flow.mesh)
        return not is_within(flow.phi, 0, 1)

    history = eop.Stepper(flow, 0.01, scheme="auto", tolerance=1e-2).run(300, callback=watch)
    assert history.t[-1] == 300
    assert meshes[0] is not meshes[-1]
    assert np.ptp(history.mass) < 1e-11
    assert history.mass[-1] == pytest.approx(integral(flow.phi * dx), rel=1e-12)


def test_too_few_nodes_across_an_obstacles_interface_get_a_warning():
    phi = on_line(30, 20, lambda x: sine_step(x - 15.3))
    with pytest.warns(eop.ResolutionWarning, match="too coarse for the interfaces"):
        eop.Stepper(eop.GradientFlow(obstacle(phi), phi, bounds=(0, 1)), 0.01).step()


def half(**keywords):
    phi = field(cells=4, degree=1, values=lambda x: 0.5 + 0 * x[0])
    keywords = {k: v(phi) if callable(v) else v for k, v in keywords.items()}
    return eop.GradientFlow(obstacle(phi), phi, **{"bounds": (0, 1)} | keywords)


def wall(value):
    return lambda phi: [fem.dirichletbc(value, dofs_at(phi, 1), phi.function_space)]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"bounds": 1}, TypeError, r"tuple \(low, high\)"),
        ({"bounds": (0, 1, 2)}, TypeError, r"tuple \(low, high\)"),
        ({"bounds": ("0", 1)}, TypeError, "A bound of 'c' must be a number"),
        ({"bounds": (0, np.nan)}, ValueError, "A bound of 'c' must be finite"),
        ({"bounds": lambda phi: (0, 1 - phi)}, ValueError, "depends on the flow's unknowns"),
        ({"bounds": (1, 0)}, ValueError, r"leave it no value: at \(0\) they are 1 and 0"),
        ({"bounds": (0, 0.4999)}, ValueError, "'c' starts outside its bounds"),
        ({"irreversible": 1}, TypeError, "irreversible must be True or False"),
        ({"irreversible": True, "conserved": True}, ValueError, "both conserved and irreversible"),
        ({"irreversible": True, "bcs": wall(0.2)}, ValueError, "and from falling"),
        ({"bcs": wall(1.5)}, ValueError, r"Dirichlet value of 'c' at \(1\) is 1.5"),
    ],
)
def test_bad_input_is_named(keywords, error, message):
    with pytest.raises(error, match=message):
        eop.Stepper(half(**keywords), 0.1)


def test_a_list_of_bounds_has_one_entry_for_each_field():
    a = field(cells=4, degree=1, values=lambda x: 0.5 + 0 * x[0])
    fields = [a, sibling(a, lambda x: 0.5 + 0 * x[0])]
    energy = sum(slope(each) - each for each in fields) * dx
    with pytest.raises(TypeError, match="for each field"):
        eop.GradientFlow(energy, fields, bounds=[0, 1])
    with pytest.raises(ValueError, match="has 1 entries"):
        eop.GradientFlow(energy, fields, bounds=[(0, 1)])
    eop.Stepper(eop.GradientFlow(energy, fields, bounds=[(-np.inf, 1), None]), 0.5).run(2)
    assert [each.x.array.mean() for each in fields] == pytest.approx([1, 2.5])


def test_a_start_within_rounding_is_clipped_and_a_bad_edit_is_refused():
    flow = half()
    flow.phi.x.array[:] = -1e-16
    stepper = eop.Stepper(flow, 0.01)
    assert not flow.phi.x.array.any()
    flow.phi.x.array[0] = -0.1
    with pytest.raises(ValueError, match="starts outside its bounds"):
        stepper.step()


@pytest.mark.parallel
@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_a_mass_that_the_bounds_cannot_hold_is_named_and_the_last_state_stays(tolerance):
    flow = half(conserved=True, source=1.0)
    stepper = eop.Stepper(flow, 0.03, tolerance=tolerance)
    with pytest.raises(eop.StepError, match="mass of 'c'"):
        stepper.run(1)
    assert 0.47 < stepper.t < 0.5 + 1e-9
    assert largest(owned(flow.phi) - 0.5 - stepper.t) < 1e-9


def test_a_restart_goes_on_as_if_unbroken_and_refuses_other_bounds(tmp_path):
    def start(high):
        phi = on_line(10, 50, lambda x: high * sine_step(2 * (x - 5)))
        flow = eop.GradientFlow(obstacle(phi) - phi / 9 * dx, phi, bounds=(0, high))
        return phi, eop.Stepper(flow, 0.01, petsc_options=EXACT, **AUTO)

    (phi, first), (other, second) = start(1), start(1)
    first.run(1)
    first.save(tmp_path / "state.eop")
    second.load(tmp_path / "state.eop")
    assert len(first.run(3).t) == len(second.run(3).t)
    assert other.x.array == pytest.approx(phi.x.array, abs=1e-9)
    with pytest.raises(ValueError, match="do not meet this flow's bounds"):
        start(0.9)[1].load(tmp_path / "state.eop")
