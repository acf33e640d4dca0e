"""Unknowns in equilibrium, against exact solutions and the energy laws."""

import numpy as np
import pytest
import relaxing
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import (
    DIMENSIONS,
    EXACT,
    GENERAL,
    ORDERS,
    PAIRS,
    double_well,
    energies_at,
    field,
    integral,
    largest,
    owned,
    reference,
    sibling,
    slope,
    unwarned,
    worst_rise,
)
from relaxing import EVERY, QUADRATIC, hold, hooke, scalar, swelling, values, vector
from ufl import Identity, ds, dx, grad, inner, sym, tr

import fem_eop as eop

PATHS = {"chosen": EXACT, "lu": GENERAL, "multigrid": EXACT | {"cycle_pc_gamg_coarse_eq_limit": 50}}
NODAL = dx(scheme="GLL", degree=3)


def each(builders):
    return pytest.mark.parametrize("build", builders, ids=lambda build: build.__name__)


def wave(cell, **keywords):
    dimension = DIMENSIONS[cell]
    cells, degree = (3, 4) if dimension == 3 else (4, 5)
    return field(cell, cells, degree, lambda x: np.cos(2 * np.pi * x[0]), **keywords)


@unwarned
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "path"),
    [
        *((cell, path) for cell in (CellType.interval, CellType.quadrilateral) for path in PATHS),
        (CellType.triangle, "multigrid"),
        (CellType.hexahedron, "chosen"),
        (CellType.hexahedron, "multigrid"),
        pytest.param(CellType.tetrahedron, "lu", marks=pytest.mark.long),
    ],
)
@pytest.mark.sampled(2)
def test_a_misfit_adds_cahns_energy_to_a_wave(cell, path):
    c, d = wave(cell, periodic=True), DIMENSIONS[cell]
    u, stress = vector(c), 1.5 * d + 2
    energy = (c**2 / 2 + slope(c) / 100 + hooke(swelling(u, c))) * dx
    rate = 1 + (2 * np.pi) ** 2 / 50 + d * stress - stress**2 / 3.5
    flow = eop.GradientFlow(energy, c, equilibrium=u)
    stepper = eop.Stepper(flow, 1 / rate, scheme="bdf1", petsc_options=PATHS[path])
    assert stepper.run(1 / rate).energy == pytest.approx([rate / 4, rate / 16], rel=1e-3)
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    exact = stress / 3.5 * np.sin(2 * np.pi * x) / (4 * np.pi)
    assert largest(u.x.array[::d] - exact) < 1e-3


@unwarned
@pytest.mark.parallel
@pytest.mark.parametrize("path", PATHS)
def test_a_net_charge_is_neutralised_and_its_potential_has_no_mean(path):
    c, k = wave(CellType.quadrilateral), 2 * np.pi
    c.x.array[:] += 3
    psi, start = scalar(c), owned(c)
    energy = (slope(c) / 100 + c * psi - slope(psi) / 100) * dx
    flow = eop.GradientFlow(energy, c, conserved=True, equilibrium=psi)
    stepper = eop.Stepper(flow, 1 / (k**4 / 50 + 50), scheme="bdf1", petsc_options=PATHS[path])
    assert largest(owned(psi) - 50 / k**2 * (start - 3)) < 1e-4
    stepper.step()
    assert largest(owned(c) - 3 - (start - 3) / 2) < 1e-4


@unwarned
@each(EVERY)
@pytest.mark.parametrize("scheme", [pytest.param("bdf1", marks=pytest.mark.long), "bdf2", "cn"])
@pytest.mark.sampled(3)
@pytest.mark.long
def test_the_orders_in_the_field_and_in_what_follows_it(build, scheme):
    def solve(steps):
        flow = build()
        eop.Stepper(flow, 0.2 / steps, scheme=scheme, petsc_options=EXACT).run(0.2)
        return owned(flow.phi), values(flow)

    for coarse, medium, fine in zip(*map(solve, (24, 48, 96)), strict=True):
        order = np.log2(largest(coarse - medium) / largest(medium - fine))
        assert order == pytest.approx(ORDERS[scheme], abs=0.2)


@unwarned
@pytest.mark.parallel(long=True)
@each(EVERY)
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.sampled(3)
@pytest.mark.long
def test_the_original_energy_never_rises_in_an_adaptive_run(build, scheme):
    stepper = eop.Stepper(build(), 1, scheme=scheme, tolerance=3e-2)
    energies = [*stepper.run(3).energy, *(stepper.step().energy for _ in range(20))]
    assert np.diff(energies).max() < 1e-12


@unwarned
@each(QUADRATIC)
@pytest.mark.parametrize(("scheme", "correction"), PAIRS)
@pytest.mark.sampled(3)
def test_a_quadratic_coupling_keeps_the_laws_of_the_modified_energy(build, scheme, correction):
    stepper = eop.Stepper(build(), 30, scheme=scheme, correction=correction, petsc_options=EXACT)
    assert worst_rise(stepper, 6) < 1e-10


@unwarned
@each([relaxing.inclusion, relaxing.dielectric])
@pytest.mark.parametrize("scheme", ORDERS)
def test_any_coupling_keeps_the_bound_where_eop_finds_a_factor(build, scheme):
    history = eop.Stepper(build(), 0.5, scheme=scheme, petsc_options=EXACT).run(10)
    is_found = np.isfinite(history.factor[1:])
    assert is_found.sum() > 10
    assert np.diff(history.modified_energy)[is_found].max() < 1e-10


@unwarned
@pytest.mark.parallel
@each([relaxing.coherent, relaxing.inclusion, relaxing.dielectric])
def test_they_are_in_equilibrium_after_each_step_of_cn_however_loose_the_solver(build):
    flow, fresh = build(), build()
    stepper = eop.Stepper(flow, 0.2, scheme="cn", petsc_options={"ksp_rtol": 1e-3})
    for _ in range(3):
        stepper.step()
        fresh.phi.x.array[:] = flow.phi.x.array
        eop.Stepper(fresh, 0.2, petsc_options=GENERAL)
        assert largest(values(flow) - values(fresh)) < 1e-7 * largest(values(fresh))


@pytest.mark.parallel
def test_a_free_cell_has_the_mean_stress_of_its_load():
    flow = relaxing.free_cell()
    eop.Stepper(flow, 0.01, tolerance=1e-3).run(0.5)
    (u, mean), c = flow.equilibrium, flow.phi
    strain = sym(mean + grad(u)) - 0.3 * c * ufl.as_matrix([[1, 0.5], [0.5, -1]])
    stress = 1.5 * tr(strain) * Identity(2) + 2 * strain
    means = [integral(stress[at] * NODAL) for at in ((0, 0), (0, 1), (1, 1))]
    assert means == pytest.approx([0.1, 0, 0], abs=1e-9)
    assert mean.value[0, 1] == pytest.approx(mean.value[1, 0])


@unwarned
@pytest.mark.parallel
def test_a_constant_squares_an_integral():
    """The greatest of ∫ (pc − p²/8) is 2(∫c)², so the mean decays at the rate 4."""
    c = field()
    p = fem.Constant(c.function_space.mesh, 0.0)
    flow = eop.GradientFlow((slope(c) + p * c - p**2 / 8) * dx, c, equilibrium=p)
    history = eop.Stepper(flow, 0.005).run(0.25)
    assert flow.equilibrium is p
    assert [history.mass[-1], p.value] == pytest.approx(np.array([0.1, 0.4]) / np.e, rel=1e-3)


@unwarned
@pytest.mark.parallel
@pytest.mark.parametrize("cell", [CellType.quadrilateral, CellType.triangle])
@pytest.mark.sampled(2)
@pytest.mark.long
def test_an_axisymmetric_inclusion_has_eshelbys_stress(cell):
    """A sphere with the misfit 1 has the pressure 2E/3(1 − ν), less its share of the free body."""
    c = field(cell, 16, 3, lambda x: 0 * x[0])
    mesh = c.function_space.mesh
    mesh.geometry.x[:, :2] = np.sinh(4 * mesh.geometry.x[:, :2]) / 4
    c.interpolate(lambda x: (1 - np.tanh((np.hypot(x[0], x[1]) - 0.5) / 0.08)) / 2)
    u, r = vector(c), ufl.SpatialCoordinate(mesh)[0]
    e = sym(grad(u))
    strain = ufl.as_matrix([[e[0, 0], e[0, 1], 0], [e[0, 1], e[1, 1], 0], [0, 0, u[0] / r]])
    strain -= c * Identity(3)
    conditions = [hold(u, 0.0, component=axis, axis=axis) for axis in (0, 1)]
    energy = double_well(c) + hooke(strain) * dx
    eop.Stepper(eop.GradientFlow(energy, c, weight=r, equilibrium=u, equilibrium_bcs=conditions), 1)
    stress, core = 1.5 * tr(strain) * Identity(3) + 2 * strain, r * c**200 * dx(degree=6)
    for k in range(3):
        mean = integral(stress[k, k] * r * c**200 * dx(degree=6)) / integral(core)
        assert mean == pytest.approx(-2 * 2.6 / (3 * 0.7), rel=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["coherent", "copolymer"])
@pytest.mark.sampled(2)
def test_the_fourier_references(name):
    mesh, k = eop.box((0, 0), (64, 64), (16, 16), periodic=True), 2 * np.pi / 64
    c = fem.Function(fem.functionspace(mesh, ("Lagrange", 4)))
    waves = [(4, 0, 1), (0, 4, 0), (3, 3, 2), (1, -2, 0)]
    c.interpolate(
        lambda x: 0.5 + sum(np.cos(k * (a * x[0] + b * x[1]) + p) for a, b, p in waves) / 50
    )
    if name == "coherent":
        u = vector(c)
        e = swelling(u, 0.04 * (c - 0.5))
        coupling = 75 * tr(e) ** 2 + 50 * (e[0, 0] ** 2 + e[1, 1] ** 2) + 200 * e[0, 1] ** 2
    else:
        u = scalar(c)
        coupling = (c - 0.5) * u - 25 * slope(u)
    energy = (5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + slope(c) + coupling) * dx
    flow = eop.GradientFlow(energy, c, mobility=5, conserved=True, equilibrium=u)
    expected = reference(name)["energy"]
    history = eop.Stepper(flow, 0.01, tolerance=1e-5).run(100, times=[5, 10, 20, 50])
    fall = expected[0] - expected[100]
    assert energies_at(history, expected) == pytest.approx(list(expected.values()), abs=fall / 200)
    assert len(history) <= 301


@pytest.mark.parallel(long=True)
@pytest.mark.filterwarnings("ignore:The tolerance")
@pytest.mark.parametrize(("coupling", "added"), [("charge", 0.5), ("relief", -0.5)])
def test_a_seed_grows_at_the_rate_of_the_relaxed_energy(coupling, added):
    """In the second case the field alone is stable, and only the displacement lets it grow."""
    c = field(cells=6, degree=4, values=lambda x: 1e-7 * np.cos(np.pi * x[0]))
    u = scalar(c)
    own, terms = 0.1, slope(u) - c * u.dx(0)
    if coupling == "charge":
        own, terms = -1, c * u - slope(u) / np.pi**2
    energy = (own * c**2 / 2 + c**4 + slope(c) / 100 + terms) * dx
    flow = eop.GradientFlow(energy, c, equilibrium=u, constraints=[c * dx])
    eop.Stepper(flow, 1e3, tolerance=1e-4).run(30)
    rate = -own - added - np.pi**2 / 50
    assert largest(owned(c)) == pytest.approx(1e-7 * np.exp(30 * rate), rel=0.05)


@unwarned
@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("scheme", ["bdf2", "cn"])
@pytest.mark.long
def test_a_moving_grip_and_a_changing_modulus_keep_the_order(scheme):
    """In the bar, c' = stress = (1 + t)(sin t − c), and sin t − c = e is known by quadrature."""

    def error(steps):
        c = field(cells=4, values=lambda x: 0 * x[0])
        u, mesh = scalar(c), c.function_space.mesh
        time, grip = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
        energy = (slope(c) + (1 + time) / 2 * (u.dx(0) - c) ** 2) * dx
        conditions = [hold(u, 0.0), hold(u, grip, at=1)]
        flow = eop.GradientFlow(energy, c, equilibrium=u, equilibrium_bcs=conditions)
        move = lambda t: setattr(grip, "value", np.sin(t))  # noqa: E731
        eop.Stepper(flow, 1 / steps, scheme=scheme, time=time, before_step=move).run(1)
        assert largest(owned(u)) == pytest.approx(np.sin(1), abs=1e-12)
        t = np.linspace(0, 1, 10001)
        strain = np.trapezoid(np.cos(t) * np.exp(t + t**2 / 2 - 1.5), t)
        return largest(owned(c) - np.sin(1) + strain)

    assert np.log2(error(80) / error(160)) == pytest.approx(2, abs=0.2)


@unwarned
@pytest.mark.parallel
def test_a_balanced_traction_stretches_a_free_body():
    c = relaxing.square(CellType.triangle)
    u, normal = vector(c), ufl.FacetNormal(c.function_space.mesh)
    energy = double_well(c) + hooke(sym(grad(u))) * dx - 0.5 * inner(normal, u) * ds
    eop.Stepper(eop.GradientFlow(energy, c, equilibrium=u), 0.1).step()
    x = u.function_space.tabulate_dof_coordinates()[:, :2]
    assert largest(u.x.array - 0.1 * (x - 0.5).ravel()) < 1e-9


@unwarned
@pytest.mark.parallel
@pytest.mark.parametrize("path", PATHS)
def test_units_do_not_matter(path):
    def run(length, modulus):
        mesh = eop.box((0, 0), (length, length), (4, 4))
        c = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))
        c.interpolate(lambda x: relaxing.lopsided(x / length))
        u, psi = vector(c), scalar(c)
        density = (c**2 - 1) ** 2 + length**2 * slope(c) / 50 + hooke(swelling(u, c / 5))
        # A potential whose unit is the inverse of the modulus.
        charge = c * psi - length**2 * slope(psi) / modulus
        keywords = {"conserved": True, "mobility": length**2 / modulus}
        flow = eop.GradientFlow(
            (modulus * density + charge) * dx, c, equilibrium=[u, psi], **keywords
        )
        options = {k: v for k, v in PATHS[path].items() if k != "ksp_rtol"}
        eop.Stepper(flow, 1e-3, petsc_options=options).run(5e-3)
        return np.concatenate([c.x.array, u.x.array / length, psi.x.array / modulus])

    assert largest(run(1e-8, 1e11) - run(1, 1)) < 1e-6


@unwarned
@pytest.mark.parallel
def test_an_edit_or_a_new_load_brings_them_back_to_equilibrium():
    c = field(values=lambda x: 0 * x[0])
    u, load = scalar(c), fem.Constant(c.function_space.mesh, 0.0)
    flow = eop.GradientFlow(double_well(c) + (u**2 / 2 - (c + load) * u) * dx, c, equilibrium=u)
    stepper = eop.Stepper(flow, 0.1)
    c.x.array[:] = 2
    assert stepper.run(0)[0].energy == pytest.approx(9 / 4 - 2)
    load.value, u.x.array[:] = 1.0, 100
    assert stepper.run(0)[0].energy == pytest.approx(9 / 4 - 9 / 2)
    assert largest(owned(u) - 3) < 1e-9


@unwarned
@pytest.mark.parallel
def test_a_soft_hole_in_a_stiff_body():
    """Along a bar the stress is uniform, so the energy is ½/∫(1/modulus)."""
    c = field(CellType.quadrilateral, 8, 3, lambda x: np.exp(-(((x[0] - 0.5) / 0.2) ** 2)))
    u, soft = vector(c), sibling(c, lambda x: 1e-6 ** np.sin(np.pi * x[0]) ** 2)
    conditions = [hold(u, 0.0, component=0), hold(u, 1.0, component=0, at=1)]
    energy = (1e-20 * c**2 + soft * hooke(sym(grad(u)), lame=0, shear=0.5)) * dx
    flow = eop.GradientFlow(energy, c, equilibrium=u, equilibrium_bcs=conditions)
    compliance = integral(1 / soft * dx(scheme="GLL", degree=5))
    for options in PATHS.values():
        record = eop.Stepper(flow, 1, petsc_options=options).step()
        assert record.energy == pytest.approx(0.5 / compliance, rel=0.01)
