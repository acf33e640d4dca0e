"""Energies that are not quadratic in what is in equilibrium, against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import dofs_at, field, integral, largest, owned, sibling, slope, unwarned
from relaxing import hold, hooke, neo_hooke, scalar, vector
from scipy.optimize import brentq
from ufl import Identity, dx, grad, inner

import fem_eop as eop

pytestmark = [unwarned, pytest.mark.filterwarnings("ignore:The field is zero everywhere")]


def body(cell=CellType.triangle, cells=4, degree=1):
    c = field(cell, cells, degree, lambda x: 0 * x[0])
    return c, vector(c), (c**2 + slope(c)) * dx


def affine(c, F):
    u = vector(c)
    u.interpolate(lambda x: (F - np.eye(len(F))) @ x[: len(F)])
    return u


def turn(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


@pytest.mark.parallel
@pytest.mark.parametrize("cell", [CellType.tetrahedron, CellType.triangle, CellType.quadrilateral])
@pytest.mark.parametrize("stretch", [1.6, 0.7])
@pytest.mark.sampled(3)
def test_a_neo_hookean_block_narrows_and_pulls_as_it_must(cell, stretch):
    c, u, rest = body(cell)
    count = len(u)
    grip = hold(u, stretch - 1, 0, at=1)
    bcs = [*(hold(u, 0.0, axis, axis) for axis in range(count)), grip]
    flow = eop.GradientFlow(rest + neo_hooke(u) * dx, c, equilibrium=u, equilibrium_bcs=bcs)
    eop.Stepper(flow, 0.1).step()
    across = brentq(lambda b: b * b - 1 + 1.5 * np.log(stretch * b ** (count - 1)), 0.1, 2)
    expected = affine(c, np.diag([stretch] + [across] * (count - 1)))
    assert largest(owned(u) - owned(expected)) < 1e-8
    assert eop.reaction(flow, grip) == pytest.approx(stretch - across**2 / stretch, rel=1e-8)
    assert eop.reaction(flow, bcs[0]) == pytest.approx(-eop.reaction(flow, grip), rel=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("degrees", [30, 90, 150])
@pytest.mark.sampled(3)
def test_a_body_follows_a_grip_that_is_turned(degrees):
    c, u, rest = body(cells=6)
    expected = affine(c, turn(degrees))
    given = fem.Function(u.function_space)
    given.x.array[:] = expected.x.array
    grip = fem.dirichletbc(given, dofs_at(c, 0))
    flow = eop.GradientFlow(rest + neo_hooke(u) * dx, c, equilibrium=u, equilibrium_bcs=[grip])
    eop.Stepper(flow, 0.1).step()
    assert largest(owned(u) - owned(expected)) < 1e-7
    assert eop.reaction(flow, grip) == pytest.approx([0, 0], abs=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("start", [np.diag([1.6, 1]), turn(90)], ids=["stretched", "turned"])
def test_a_free_body_swells_from_any_start_and_a_restart_finds_it_again(start, shared_path):
    def build(first):
        c, u, rest = body()
        u.x.array[:] = affine(c, first).x.array
        flow = eop.GradientFlow(rest + neo_hooke(u, 1.3) * dx, c, equilibrium=u)
        return u, eop.Stepper(flow, 0.1)

    (u, stepper), (other, second) = build(start), build(np.eye(2))
    assert stepper.step().energy == pytest.approx(0, abs=1e-12)
    rotation = turn(90 * start[1, 0])
    F = Identity(2) + grad(u) - ufl.as_matrix((1.3 * rotation).tolist())
    assert integral(inner(F, F) * dx) < 1e-12
    stepper.save(shared_path / "state.eop")
    second.load(shared_path / "state.eop")
    assert largest(owned(u) - owned(other)) < 1e-8


@pytest.mark.parallel
def test_a_free_body_with_an_inclusion_has_no_mean_stress():
    c, u, _ = body(cells=8)
    c.interpolate(lambda x: np.exp(-9 * (x[0] - 0.3) ** 2 - 30 * (x[1] - x[0]) ** 2))
    density = neo_hooke(u, 1 + 0.4 * c)
    flow = eop.GradientFlow((density + slope(c) / 99) * dx, c, conserved=True, equilibrium=u)
    assert np.diff(eop.Stepper(flow, 1e-4, tolerance=1e-3).run(0.01).energy).max() < 0
    dilation = affine(c, 2 * np.eye(2))
    stretching = ufl.derivative(density * dx(degree=2), u, dilation)
    assert abs(integral(stretching)) < 1e-8


@pytest.mark.parametrize("scheme", ["cn", "bdf2"])
def test_a_manufactured_solution_keeps_second_order(scheme):
    """sinh u = c, and c' = −c − u + f."""

    def error(dt):
        c = field(cells=2, degree=1, values=lambda x: 1 + 0 * x[0])
        u, t = scalar(c), fem.Constant(c.function_space.mesh, 0.0)
        exact = 2 * ufl.cos(3 * t) - 1
        source = -6 * ufl.sin(3 * t) + exact + ufl.ln(exact + ufl.sqrt(exact**2 + 1))
        energy = ((c**2 + slope(c)) / 2 + c * u - ufl.cosh(u)) * dx
        flow = eop.GradientFlow(energy, c, source=source, equilibrium=u)
        eop.Stepper(flow, dt, scheme=scheme, time=t).run(1)
        assert np.sinh(u.x.array) == pytest.approx(c.x.array, abs=1e-8)
        return largest(c.x.array - 2 * np.cos(3) + 1)

    assert 1.85 < np.log2(error(0.02) / error(0.01)) < 2.15


@pytest.mark.parallel
def test_a_potential_with_a_steep_law_has_the_profile_of_gouy_and_chapman():
    c = field(cells=120, degree=4, values=lambda x: 0 * x[0])
    psi = scalar(c)
    wall = fem.dirichletbc(6.0, dofs_at(c, 0), c.function_space)
    energy = (c**2 + slope(c) - slope(psi) / 2 - 225 * ufl.cosh(psi)) * dx
    flow = eop.GradientFlow(energy, c, equilibrium=psi, equilibrium_bcs=[wall])
    eop.Stepper(flow, 0.1)
    expected = sibling(c, lambda x: 4 * np.arctanh(np.tanh(1.5) * np.exp(-15 * x[0])))
    assert largest(owned(psi) - owned(expected)) < 2e-3
    assert eop.reaction(flow, wall) == pytest.approx(-30 * np.sinh(3), rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", [CellType.triangle, CellType.interval])
def test_two_local_values_and_their_multiplier_give_the_mixtures_energy(cell):
    def run(is_solved_on_paper):
        c = field(cell, 6, 2)
        a, b, tie = (scalar(c, name) for name in ("a", "b", "tie"))
        density, unknowns = 0.3 * a**2 + 0.7 * 4e3 * (b - 1) ** 2, [tie, a, b]
        density += tie * (c - 0.3 * a - 0.7 * b)
        if is_solved_on_paper:
            density, unknowns = (c - 0.7) ** 2 / (0.3 + 0.7 / 4e3), None
        flow = eop.GradientFlow(
            (density + slope(c) / 99) * dx, c, conserved=True, equilibrium=unknowns
        )
        return eop.Stepper(flow, 1e-4).run(1e-3).energy

    assert run(False) == pytest.approx(run(True), rel=1e-6)


def bar(model, rate=1.0, flaw=0.0, cells=200):
    """It is pulled at this rate. Damage softens it only in tension."""
    d = field(cells=cells, degree=1, values=lambda x: 0 * x[0], name="d")
    mesh, u = d.function_space.mesh, scalar(d, "u")
    pull, x = fem.Constant(mesh, 0.0), ufl.SpatialCoordinate(mesh)[0]
    bcs = [fem.dirichletbc(v, dofs_at(d, at), d.function_space) for v, at in ((0.0, 0), (pull, 1))]
    toughness = 0.04 * (1 - flaw * ufl.exp(-100 * (x - 0.5) ** 2))
    crack = (
        3 / 8 * (d / 0.1 + 0.1 * slope(d)) if model == "AT1" else (d**2 / 0.1 + 0.1 * slope(d)) / 2
    )
    stretch, squeeze = ufl.max_value(u.dx(0), 0), ufl.min_value(u.dx(0), 0)
    energy = ((((1 - d) ** 2 + 1e-4) * stretch**2 + squeeze**2) / 2 + toughness * crack) * dx
    keywords = {"bounds": (0, 1), "irreversible": True, "equilibrium": u, "equilibrium_bcs": bcs}
    flow = eop.GradientFlow(energy, d, mobility=200, **keywords)

    def load(t):
        pull.value = rate * t

    return flow, pull, load


def pulled(flow, load, until, **keywords):
    seen = []

    def watch(_):
        seen.append((eop.reaction(flow, flow.equilibrium_bcs[1]), largest(owned(flow.phi))))

    stepper = eop.Stepper(flow, 1e-3, before_step=load, scheme="auto", **keywords)
    return stepper.run(until, callback=watch), *np.transpose(seen)


@pytest.mark.parallel(long=True)
def test_a_bar_with_a_flaw_breaks_at_its_peak_and_is_as_stiff_as_ever_when_pressed_shut():
    flow, pull, load = bar("AT1", flaw=0.05)
    history, stress, damage = pulled(flow, load, 1, tolerance=3e-4, dt_max=0.01)
    assert stress.max() == pytest.approx(0.38955, rel=5e-3)
    assert history.mass[-1] == pytest.approx(0.191, rel=0.03)
    assert not damage[: np.argmax(stress > 0.377)].any()
    assert stress[-1] < 0.01
    pull.value, before = -0.5, owned(flow.phi)
    eop.Stepper(flow, 1e-3).step()
    assert eop.reaction(flow, flow.equilibrium_bcs[1]) == pytest.approx(-0.5, rel=1e-8)
    assert largest(owned(flow.phi) - before) < 1e-3


@pytest.mark.parametrize(
    ("model", "peak", "at_peak"),
    [("AT1", np.sqrt(0.15), 0), ("AT2", np.sqrt(27 * 0.4 / 256), 0.25)],
)
@pytest.mark.long
def test_a_uniform_bar_that_is_pulled_slowly_has_the_known_strength(model, peak, at_peak):
    flow, _, load = bar(model, rate=0.01, cells=2)
    _, stress, damage = pulled(flow, load, 40, tolerance=1e-4, dt_max=0.2)
    assert stress.max() == pytest.approx(peak, rel=5e-3)
    assert damage[np.argmax(stress)] == pytest.approx(at_peak, rel=0.03, abs=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("has_barrier", [True, False])
def test_an_inverted_cell_is_named_and_the_last_state_stays(has_barrier):
    c, u, rest = body(cells=2)
    t, F = fem.Constant(c.function_space.mesh, 0.0), Identity(2) + grad(u)
    density = neo_hooke(u) if has_barrier else hooke((F.T * F - Identity(2)) / 2)
    push = fem.Constant(c.function_space.mesh, 0.0)
    bcs = [hold(u, 0.0, 0), hold(u, push, 0, at=1), *(hold(u, 0.0, 1, 1, at) for at in (0, 1))]
    flow = eop.GradientFlow(rest + density * dx, c, equilibrium=u, equilibrium_bcs=bcs)

    def load(now):
        push.value = -0.2 if now < 1.5 else -1.2

    stepper = eop.Stepper(flow, 1, before_step=load, time=t)
    stepper.step()
    before = owned(u)
    with pytest.raises(eop.StepError, match="no cell is inverted"):
        stepper.step()
    assert stepper.t == 1
    assert largest(owned(u) - before) == 0


@pytest.mark.parallel
def test_a_load_without_an_equilibrium_is_named_and_the_last_state_stays():
    """The stress cannot exceed 1."""
    c = field(cells=4, degree=1, values=lambda x: 0 * x[0])
    u, t = scalar(c, "u"), fem.Constant(c.function_space.mesh, 0.0)
    energy = (c**2 + slope(c) + ufl.sqrt(1 + slope(u)) - t * u.dx(0)) * dx
    bcs = [fem.dirichletbc(0.0, dofs_at(c, 0), c.function_space)]
    flow = eop.GradientFlow(energy, c, equilibrium=u, equilibrium_bcs=bcs)
    stepper = eop.Stepper(flow, 0.3, time=t)
    with pytest.raises(eop.StepError, match=r"No equilibrium was found for 'u'.*can bear"):
        stepper.run(2)
    assert largest(owned(u)) == pytest.approx(0.9 / np.sqrt(0.19))


@pytest.mark.parallel(long=True)
@pytest.mark.long
def test_a_part_that_breaks_off_under_a_force_is_named():
    gripped, _, _ = bar("AT1", flaw=0.05, cells=50)
    d, u = gripped.phi, gripped.equilibrium
    t = fem.Constant(d.function_space.mesh, 0.0)
    keywords = {"equilibrium": u, "equilibrium_bcs": gripped.equilibrium_bcs[:1]}
    energy = gripped.energy - t * u.dx(0) * dx
    flow = eop.GradientFlow(energy, d, mobility=200, bounds=(0, 1), irreversible=True, **keywords)
    stepper = eop.Stepper(flow, 0.01, scheme="auto", tolerance=1e-2, time=t, dt_max=0.02)
    with pytest.raises(eop.StepError, match="has come loose"):
        stepper.run(1)
    assert 0.38 < stepper.t < 0.45


@pytest.mark.parallel
def test_a_reaction_takes_the_weight_and_the_present_mesh():
    def build(mesh):
        c = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))
        psi, r = scalar(c), ufl.SpatialCoordinate(mesh)[0]
        c.interpolate(lambda x: np.tanh(30 * (x[0] - 1.5)))
        bcs = [fem.dirichletbc(at - 1, dofs_at(c, at), c.function_space) for at in (1.0, 2.0)]
        energy = (c**2 + slope(c) + slope(psi) / 2) * dx
        return eop.GradientFlow(
            energy, c, weight=2 * np.pi * r, equilibrium=psi, equilibrium_bcs=bcs
        )

    flow = eop.AdaptiveFlow(build, eop.box([1], [2], [8]), min_size=0.01)
    first = flow.equilibrium_bcs[1]
    eop.Stepper(flow, 1e-4, tolerance=1e-3).run(1)
    assert eop.reaction(flow, flow.equilibrium_bcs[1]) == pytest.approx(2 * np.pi / np.log(2))
    with pytest.raises(ValueError, match="none of the flow's present equilibrium_bcs"):
        eop.reaction(flow, first)
