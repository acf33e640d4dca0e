"""Constraints at every node, against exact laws."""

from itertools import combinations

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from hypothesis import given
from hypothesis import strategies as st
from problems import (
    EXACT,
    dofs_at,
    field,
    integral,
    largest,
    owned,
    sibling,
    slope,
    tensor,
    unwarned,
)
from scipy.optimize import minimize
from ufl import dot, dx, eq, grad

import fem_eop as eop
from fem_eop.discrete.nodal.polytope import Polytope, orthonormal

AUTO = {"scheme": "auto", "tolerance": 1e-4}


def twisted(like, size=2.0):
    def angle(x):
        return size * ufl.cos(np.pi * x[0])

    return tensor(like, lambda x: [ufl.cos(angle(x)), ufl.sin(angle(x))])


def unit_flow(m, **keywords):
    return eop.GradientFlow(slope(m) / 2 * dx, m, constraints=[eq(dot(m, m), 1)], **keywords)


def stretch(m):
    return largest((owned(m).reshape(-1, m.ufl_shape[0]) ** 2).sum(axis=1) - 1)


def steinbach(phases, scale=1.0):
    pairs = combinations(phases, 2)
    return sum(4 * a * b / np.pi**2 - scale * dot(grad(a), grad(b)) for a, b in pairs) * dx


def three(like, *values):
    return [sibling(like, each, name) for each, name in zip(values, "abc", strict=True)]


def thirds(like):
    return three(
        like,
        lambda x: 1.0 * (x[0] < 0.3),
        lambda x: 1.0 * (x[0] >= 0.3) * (x[0] + x[1] / 9 < 0.6),
        lambda x: 1.0 * (x[0] + x[1] / 9 >= 0.6),
    )


@unwarned
@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("scheme", ["cn", "bdf2"])
@pytest.mark.parametrize("cell", [CellType.interval, CellType.triangle])
@pytest.mark.sampled(2)
def test_the_angle_of_a_unit_vector_follows_the_heat_equation_at_second_order(scheme, cell):
    like = field(cell, 14, 4)
    expected = twisted(like, 2 * np.exp(-(np.pi**2) / 10))

    def error(dt):
        m = twisted(like)
        eop.Stepper(unit_flow(m), dt, scheme=scheme).run(0.1)
        assert stretch(m) < 1e-14
        return largest(owned(m) - owned(expected))

    assert 1.8 < np.log2(error(2e-3) / error(1e-3)) < 2.25


@pytest.mark.parallel
@pytest.mark.parametrize("cell", [CellType.triangle, CellType.interval])
@pytest.mark.sampled(2)
def test_the_multiplier_is_half_the_squared_slope(cell):
    m = twisted(field(cell, 8, 4), 1.0)
    flow = unit_flow(m)
    eop.Stepper(flow, 1e-4, **AUTO).run(0.05)
    (multiplier,) = flow.multipliers
    assert integral((multiplier - slope(m) / 2) ** 2 * dx) < 1e-5 * integral(slope(m) ** 2 * dx)
    assert integral(dot(flow.mu, m) ** 2 * dx) < 1e-5 * integral(dot(flow.mu, flow.mu) * dx)


def test_a_vector_turns_into_a_field_at_its_rate_and_then_takes_long_steps():
    """tan(θ/2) decays as exp(−t). The energy is linear, so only the constraint is stiff."""
    m = tensor(field(cells=2, degree=1), lambda x: [3 + x[0], 0])
    flow = eop.GradientFlow((slope(m) - m[1]) * dx, m, constraints=[eq(dot(m, m), 1)])
    stepper = eop.Stepper(flow, 0.01, scheme="auto", tolerance=1e-6)
    assert m.x.array[0] == pytest.approx(1, abs=1e-15)
    stepper.run(2)
    assert m.x.array[0] == pytest.approx(np.sin(2 * np.arctan(np.exp(-2))), abs=2e-5)
    history = stepper.run(1e6)
    assert len(history.t) < 120
    assert np.diff(history.energy).max() < 1e-14


@pytest.mark.parallel
@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.parametrize("solver", [None, "box", "lu", "multigrid"])
@pytest.mark.sampled(3)
def test_phases_sum_to_one_at_any_tolerance(conserved, solver):
    phases = thirds(field(CellType.quadrilateral, 16, 1))
    flow = eop.GradientFlow(
        steinbach(phases, 0.002),
        phases,
        conserved=conserved,
        bounds=(0, 1 if conserved else None),
        constraints=[eq(sum(phases), 1)],
    )
    stepper = eop.Stepper(flow, 1e-3, scheme="auto", tolerance=0.1, solver=solver)
    history = stepper.run(0.05 if conserved else 3)
    assert largest(sum(map(owned, phases)) - 1) < 1e-14
    assert largest(np.minimum(list(map(owned, phases)), 0)) == 0
    assert np.diff(history.energy).max() < 0
    assert not conserved or np.ptp(history.mass, axis=0).max() < 1e-14


@pytest.mark.parallel
def test_two_phases_that_sum_to_one_move_as_one_field_does():
    like = field(cells=40, degree=1)
    a, b, single = three(like, lambda x: x[0] ** 2, lambda x: 1 - x[0] ** 2, lambda x: x[0] ** 2)
    flow = eop.GradientFlow(
        steinbach([a, b], 0.01), [a, b], mobility=[1, 3], bounds=(0, 1), constraints=[eq(a + b, 1)]
    )
    energy = (4 * single * (1 - single) / np.pi**2 + 0.01 * slope(single)) * dx
    # Their mobilities act in series.
    for each in (flow, eop.GradientFlow(energy, single, mobility=3 / 4, bounds=(0, 1))):
        eop.Stepper(each, 0.05, petsc_options=EXACT).run(2)
    assert largest(owned(a) - owned(single)) < 1e-9
    assert largest(owned(a) == 0)


@pytest.mark.parallel
def test_volumes_are_kept_beside_the_sum_and_one_too_many_is_refused():
    phases = thirds(field(cells=40, degree=1))
    given = [eq(sum(phases), 1), *(each * dx for each in phases)]
    energy = steinbach(phases, 0.002) + phases[0] / 20 * dx
    flow = eop.GradientFlow(energy, phases, bounds=(0, None), constraints=given[:3])
    history = eop.Stepper(flow, 1e-3, scheme="auto", tolerance=1e-3).run(30)
    assert np.ptp(history.mass, axis=0).max() < 1e-13
    assert list(map(type, flow.multipliers)) == [fem.Function, fem.Constant, fem.Constant]
    with pytest.raises(ValueError, match=r"constraints\[3\] depends on the others"):
        eop.Stepper(eop.GradientFlow(energy, phases, constraints=given), 1e-3)


@pytest.mark.parallel
def test_starts_and_edits_are_projected_and_an_absent_phase_stays_absent():
    phases = three(field(cells=4, degree=1), *(lambda x, v=v: v + 0 * x[0] for v in (0.3, 0.3, 0)))
    keywords = {"bounds": (0, 1), "constraints": [eq(sum(phases), 1)]}
    stepper = eop.Stepper(eop.GradientFlow(steinbach(phases), phases, **keywords), 1e-9)
    assert [largest(owned(each)) for each in phases] == pytest.approx([0.5, 0.5, 0], abs=1e-15)
    for each, value in zip(phases, (1, 0, 1), strict=True):
        each.x.array[:] = value
    stepper.step()
    assert [largest(owned(each)) for each in phases] == pytest.approx([0.5, 0, 0.5], abs=1e-8)


@pytest.mark.parallel(long=True)
def test_a_new_mesh_and_a_restart_keep_the_length(shared_path):
    def start():
        def build(mesh):
            like = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
            m = tensor(like, lambda x: [ufl.tanh(30 * (x[0] - 0.3)), 0.1 + 0 * x[0]])
            energy = (slope(m) / 900 + m[1] ** 2 - m[0] / 9) * dx
            return eop.GradientFlow(energy, m, mobility=9, constraints=[eq(dot(m, m), 1)])

        flow = eop.AdaptiveFlow(build, eop.box([-1], [1], [4]), min_size=0.01)
        return flow, eop.Stepper(flow, 1e-4, petsc_options=EXACT, **AUTO)

    (flow, stepper), (other, second) = start(), start()
    first = flow.mesh
    stepper.run(4, callback=lambda _: stretch(flow.phi) > 1e-14)
    assert (stepper.t, flow.mesh is first) == (4, False)
    stepper.save(shared_path / "state.eop")
    second.load(shared_path / "state.eop")
    assert second.run(5).energy == pytest.approx(stepper.run(5).energy, abs=1e-9)
    assert stretch(other.phi) < 1e-14


@given(st.integers(0, 999), st.integers(1, 2))
def test_the_nearest_point_is_that_of_scipys_quadratic_programming(seed, count):
    random = np.random.default_rng(seed)
    normals, inside, point = random.normal(size=(count, 5)), random.random(5), random.normal(size=5)
    rows = orthonormal(normals[..., None], (normals @ inside)[:, None])
    found = Polytope(np.zeros((5, 1)), np.ones((5, 1)), *rows).nearest(point[:, None])
    expected = minimize(
        lambda x: (x - point) @ (x - point),
        inside,
        jac=lambda x: 2 * (x - point),
        bounds=[(0, 1)] * 5,
        constraints={"type": "eq", "fun": lambda x: normals @ (x - inside)},
        tol=1e-14,
    )
    assert found[:, 0] == pytest.approx(expected.x, abs=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        (lambda a, b: {"constraints": [a + b == 1]}, TypeError, r"ufl.eq\(a \+ b, 1\)"),
        (lambda a, b: {"constraints": eq(a + b, 1)}, TypeError, "must be a list"),
        (lambda a, b: {"constraints": [a + b - 1]}, TypeError, r"or write ufl.eq"),
        (lambda a, b: {"constraints": [ufl.le(a + b, 1)]}, TypeError, "Give limits as bounds"),
        (lambda a, b: {"constraints": [eq(a.dx(0), b)]}, ValueError, "has a derivative"),
        (
            lambda a, b: {"constraints": [eq(a + b, 1), eq(2 * a, 2 - 2 * b)]},
            ValueError,
            r"constraints\[1\] depends on those before it",
        ),
        (
            lambda a, b: {"constraints": [eq(a * a + b * b, 1)]},
            ValueError,
            r"cannot be brought onto constraints\[0\] at \(0\)",
        ),
        (
            lambda a, b: {"constraints": [eq(a + b, 3)], "bounds": (0, 1)},
            ValueError,
            "cannot be brought onto",
        ),
        (
            lambda a, b: {
                "constraints": [eq(a + b, 1)],
                "bcs": [[fem.dirichletbc(0.2, dofs_at(a, 1), a.function_space)]] * 2,
            },
            ValueError,
            r"at \(1\). Check that the bounds, the Dirichlet values",
        ),
        (lambda a, b: {"constraints": [eq(a, b)]}, ValueError, "ill-posed"),
    ],
)
def test_bad_input_is_named(keywords, error, message):
    a = field(cells=4, degree=1, values=lambda x: x[0] / 2)
    b = sibling(a, lambda x: x[0] / 3)
    with pytest.raises(error, match=message):
        eop.Stepper(eop.GradientFlow(steinbach([a, b]), [a, b], **keywords(a, b)), 0.1)
