"""What is no gradient flow: frozen parts, rates, fluxes and stiff sources."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import (
    EXACT,
    GENERAL,
    ORDERS,
    dofs_at,
    double_well,
    field,
    integral,
    largest,
    owned,
    sibling,
    slope,
    unwarned,
)
from scipy.linalg import expm
from ufl import cos, div, ds, dx, grad

import fem_eop as eop

MULTIGRID = {"cycle_pc_gamg_coarse_eq_limit": 20}
strict = pytest.mark.filterwarnings(
    "error::fem_eop.ConsistencyWarning", "error::fem_eop.ResolutionWarning"
)


def manufactured(steps, scheme):
    """The errors of two fields that are tied by all three, against a known solution."""
    phi = field(cells=4, degree=8, values=lambda x: np.cos(np.pi * x[0]) / 2)
    U, mesh = sibling(phi, lambda x: np.cos(2 * np.pi * x[0]) / 4), phi.function_space.mesh
    time, x = fem.Constant(mesh, 0.0), ufl.SpatialCoordinate(mesh)[0]
    p, p_t = (f * cos(np.pi * x) / 2 for f in (cos(2 * time), -2 * ufl.sin(2 * time)))
    u, u_t = (f * cos(2 * np.pi * x) / 4 for f in (ufl.exp(-time), -ufl.exp(-time)))

    def latent(phi, U, phi_t, U_t):
        return (1 + U) * phi_t / 2 + (0.4 + phi / 2) * U_t

    def flux(phi, U, phi_t):
        return phi_t * grad(phi) / 5 - (1 - phi) * grad(U) / 10

    mu = p**3 - p - div(grad(p)) / 100 + u * (1 - p**2)
    rest = u_t - latent(p, u, p_t, u_t) + div(flux(p, u, p_t))
    flow = eop.GradientFlow(
        double_well(phi) + eop.frozen(U) * (phi - phi**3 / 3) * dx,
        [phi, U],
        source=[p_t + mu, latent(phi, U, eop.rate(phi), eop.rate(U)) + rest],
        flux=[None, flux(phi, U, eop.rate(phi))],
    )
    eop.Stepper(flow, 1 / steps, scheme=scheme, time=time, petsc_options=EXACT).run(1)
    return np.sqrt([integral((a - b) ** 2 * dx(degree=20)) for a, b in ((phi, p), (U, u))])


@unwarned
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.sampled(3)
def test_the_orders_with_frozen_rate_and_flux_together(scheme):
    orders = np.log2(manufactured(80, scheme) / manufactured(160, scheme))
    assert orders == pytest.approx(ORDERS[scheme], abs=0.12)


def melt(cell=CellType.interval, cells=40, degree=3, heat_as_flux=False, **keywords):
    """A solid grows into an undercooled melt, and gives off its latent heat."""
    phi = field(cell, cells, degree, lambda x: -np.tanh((np.hypot(*x[:2]) - 0.3) / 0.05), "phi")
    U = sibling(phi, lambda x: np.full(x.shape[1], -0.4), "U")
    energy = (
        double_well(phi, 1.25e-3) + 3 * eop.frozen(U) * (phi - 2 * phi**3 / 3 + phi**5 / 5) * dx
    )
    if heat_as_flux:
        keywords["flux"] = [None, -grad(U) / 400]
    else:
        energy += slope(U) / 800 * dx
    return eop.GradientFlow(energy, [phi, U], source=[None, eop.rate(phi) / 2], **keywords)


@strict
@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("step", [{"dt": 0.05}, {"dt": 1.0, "tolerance": 1e-3}])
def test_heat_is_conserved_with_no_false_warning(scheme, step):
    history = eop.Stepper(melt(), scheme=scheme, petsc_options=EXACT, **step).run(4)
    assert np.ptp(history.mass @ [-0.5, 1]) < 1e-10
    assert history.mass[-1, 0] > history.mass[0, 0] + 0.05


@pytest.mark.parametrize("heat_as_flux", [False, True])
def test_a_front_stops_where_its_latent_heat_has_ended_the_undercooling(heat_as_flux):
    flow = melt(heat_as_flux=heat_as_flux)
    history = eop.Stepper(flow, 0.1, tolerance=1e-3).run(1e4)
    assert (1 + history.mass[-1, 0]) / 2 == pytest.approx(0.3 + 0.4, abs=2e-3)
    # An explicit coupling, with its gain near 1, would hold the steps near 1.
    assert len(history) < 200


def test_a_step_that_is_too_long_still_warns():
    with pytest.warns(eop.ConsistencyWarning):
        eop.Stepper(melt(), 10.0).run(200)


def test_a_frozen_part_counts_in_the_energy_and_not_in_mu():
    c = field()
    energy = (eop.frozen(c**2) * c + slope(eop.frozen(c))) * dx(degree=8)
    flow = eop.GradientFlow(energy, c)
    history = eop.Stepper(flow, 0.1).run(0)
    assert history.energy[0] == pytest.approx(integral(flow.energy), rel=1e-12)
    assert integral(flow.mu * dx) == pytest.approx(integral(c**2 * dx), rel=1e-10)
    assert "frozen(c)" in str(flow)


@pytest.mark.parametrize("capacity", [0.01, 7.0])
def test_a_capacity_only_stretches_the_time(capacity):
    plain, held = field(), field()
    eop.Stepper(eop.GradientFlow(double_well(plain), plain), 0.02, petsc_options=EXACT).run(0.2)
    flow = eop.GradientFlow(double_well(held), held, source=(1 - capacity) * eop.rate(held))
    eop.Stepper(flow, 0.02 * capacity, petsc_options=EXACT).run(0.2 * capacity)
    assert largest(owned(plain) - owned(held)) < 1e-9


@pytest.mark.parallel(long=True)
def test_a_flux_piles_up_at_a_wall_and_keeps_the_mass():
    """Drift against diffusion ends in Boltzmann's profile. The weight is a sphere's."""
    c = field(cells=6, degree=4, values=lambda x: 1 + 0 * x[0])
    r = ufl.SpatialCoordinate(c.function_space.mesh)[0]
    flow = eop.GradientFlow(c**2 / 2 * dx, c, conserved=True, flux=2 * c, weight=r**2)
    history = eop.Stepper(flow, 0.01, tolerance=1e-4).run(50)
    assert np.ptp(history.mass) < 1e-13 and len(history) < 120
    ends = eop.probe(c, [0.2, 1])
    assert ends[1] / ends[0] == pytest.approx(np.exp(1.6), rel=1e-4)


def inpainting(cell=CellType.quadrilateral, cells=12, degree=2):
    """A stripe is given outside a gap."""
    c = field(cell, cells, degree, lambda x: 0 * x[0])
    x = ufl.SpatialCoordinate(c.function_space.mesh)
    image = sibling(c, lambda x: np.tanh((0.25 - abs(x[1] - 0.5)) / 0.1))
    known = ufl.conditional(abs(x[0] - 0.5) > 0.11, 1, 0)
    source = 5e4 * known * (image - c)
    return eop.GradientFlow(double_well(c, 5e-3), c, conserved=True, source=source)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("scheme", "correction", "cell"),
    [
        ("bdf2", "eop", CellType.quadrilateral),
        ("bdf1", "req", CellType.quadrilateral),
        ("cn", "eop", CellType.triangle),
    ],
)
def test_a_stiff_source_does_not_cap_the_step(scheme, correction, cell):
    flow = inpainting(cell)
    history = eop.Stepper(flow, 1e-3, scheme=scheme, correction=correction, tolerance=1e-3).run(1)
    assert np.median(history.dt[-10:]) > 100 / 5e4
    inside, outside = eop.probe(flow.phi, [[0.5, 0.5], [0.5, 0.02]])
    assert inside > 0.7 > -0.7 > outside


@pytest.mark.parametrize("on_wall", [False, True])
def test_a_stiff_exchange_keeps_the_sum_and_takes_long_steps(on_wall):
    a = field(values=lambda x: 1 + x[0])
    b = sibling(a, lambda x: 0 * x[0])
    exchange = 1e6 * (a**2 - b) * (ds if on_wall else dx)
    flow = eop.GradientFlow((slope(a) + slope(b)) * dx, [a, b], source=[-exchange, exchange])
    history = eop.Stepper(flow, 1e-3, tolerance=1e-4, petsc_options=EXACT).run(20)
    assert np.ptp(history.mass.sum(axis=1)) < 1e-8
    assert history.mass[-1, 0] == pytest.approx((7**0.5 - 1) / 2, abs=1e-4)
    assert len(history) < 500


@pytest.mark.parametrize("scheme", ["bdf2", "cn"])
@pytest.mark.parametrize("knee", [1e-4, 1e-7])
def test_a_steep_sink_that_saturates_does_not_pin_the_field(knee, scheme):
    c = field(cells=2, values=lambda x: 0 * x[0])
    supply = fem.Constant(c.function_space.mesh, 0.0)
    flow = eop.GradientFlow(slope(c) * dx, c, source=supply - c / (knee + abs(c)))
    stepper = eop.Stepper(flow, 0.01, scheme=scheme, tolerance=1e-4)
    stepper.run(0.3)
    supply.value = 2
    assert stepper.run(1).mass[-1] == pytest.approx(0.7, abs=3e-3)


def test_a_stiff_sink_does_not_jump_over_its_pole():
    c = field(cells=2, values=lambda x: 1 + 0 * x[0])
    flow = eop.GradientFlow(slope(c) * dx, c, source=-c / (1e-3 + c))
    history = eop.Stepper(flow, 0.01, tolerance=1e-4).run(20)
    assert abs(history.mass[-1]) < 1e-4 and len(history) < 200


@pytest.mark.parallel
@pytest.mark.parametrize("is_loop", [False, True])
def test_a_fixed_step_that_would_damp_a_growth_warns(is_loop):
    a = field(values=lambda x: 1e-3 + 0 * x[0])
    b = sibling(a, lambda x: 2e-3 + 0 * x[0])
    drive = eop.frozen(b) * a + eop.frozen(a) * b if is_loop else eop.frozen(a) * a
    flow = eop.GradientFlow((slope(a) + b**2 - 50 * drive) * dx, [a, b])
    with pytest.warns(eop.ConsistencyWarning, match="grows faster"):
        eop.Stepper(flow, 0.1).run(0.3)


@unwarned
@pytest.mark.parametrize(("factor", "is_ill_posed"), [(3, True), (1, False), (-3, False)])
def test_a_flux_of_the_wrong_sign_warns(factor, is_ill_posed, recwarn):
    c = field()
    eop.Stepper(eop.GradientFlow(slope(c) * dx, c, flux=factor * grad(c)), 1e-5).step()
    assert any("ill-posed" in str(each.message) for each in recwarn) == is_ill_posed


def test_a_source_that_we_cannot_differentiate_stays_explicit():
    c = field(values=lambda x: 1e-3 + 0 * x[0])
    flow = eop.GradientFlow(slope(c) * dx, c, source=-2 * ufl.bessel_J(1, c))
    history = eop.Stepper(flow, 0.01, tolerance=1e-9).run(1)
    assert history.mass[-1] == pytest.approx(1e-3 / np.e, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", [CellType.quadrilateral, CellType.tetrahedron, CellType.triangle])
@pytest.mark.long
def test_a_source_is_what_dolfinx_assembles(cell):
    c = field(cell, 3, values=lambda x: np.cos(3 * x[0]) + x[1] / 3)
    mesh, v = c.function_space.mesh, ufl.TestFunction(c.function_space)
    mesh.geometry.x[:, 0] *= 1 + 0.2 * mesh.geometry.x[:, 1] ** 2
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    # A Constant serves on any mesh.
    power = fem.Constant(field(cell, 2).function_space.mesh, 2.0)
    parts = [
        (power * ufl.exp(-x[0] * x[1]), dx(mesh, degree=3)),
        (x[1] * ufl.bessel_J(1, power * c + c.dx(1)), dx(mesh, degree=4)),
        (ufl.max_value(0, ufl.sqrt(c)), dx(mesh, degree=5)),
        (cos(c) * ufl.dot(grad(c), n) + x[0], ds(mesh, degree=3)),
    ]
    flow = eop.GradientFlow(slope(c) * dx, c, source=sum(f * measure for f, measure in parts))
    sources = eop.Stepper(flow, 0.1)._evolution.integrator.transport.sources
    form = fem.form(sum(f * v * measure for f, measure in parts))
    for power.value, shift in ((2.0, 0), (3.0, 0), (3.0, 0.1)):
        c.x.array[:] += shift
        expected = fem.assemble_vector(form).array
        assert sources(c.x.array[None])[0] == pytest.approx(expected, abs=1e-13)


@pytest.mark.filterwarnings("ignore:The tolerance")
@pytest.mark.parametrize("first", [1e-3, 1e3])
@pytest.mark.parametrize("kind", ["frozen", "turing", "capacity"])
@pytest.mark.sampled(2)
@pytest.mark.long
def test_a_seed_that_the_energy_does_not_foretell_grows_as_it_should(kind, first):
    a = field(cells=4, degree=5, values=lambda x: 1e-9 * np.cos(np.pi * x[0]))
    b, spread = sibling(a, lambda x: 0 * x[0]), np.array([0.01, 2.0])
    energy, source = (spread[0] * slope(a) + spread[1] * slope(b)) / 2, None
    reaction = np.array([[1.0, -3.0], [2.0, -4.0]] if kind == "turing" else [[-1, 9.0], [6.0, -1]])
    if kind == "turing":
        source = [float(p) * a + float(q) * b for p, q in reaction]
    else:
        energy += (a**2 + b**2) / 2 - 9 * eop.frozen(b) * a - 6 * eop.frozen(a) * b
    matrix = reaction - np.diag(spread * np.pi**2)
    if kind == "capacity":
        source, matrix = [0.9 * eop.rate(a), None], matrix * [[10], [1]]
    until = 10 / np.linalg.eigvals(matrix).real.max()
    eop.Stepper(eop.GradientFlow(energy * dx, [a, b], source=source), first, tolerance=1e-3).run(
        until
    )
    amplitude = 2 * integral(a * cos(np.pi * ufl.SpatialCoordinate(a.function_space.mesh)[0]) * dx)
    assert amplitude == pytest.approx(1e-9 * expm(matrix * until)[0, 0], rel=0.05)


def held_melt():
    flow = melt(CellType.triangle, 12, 2)
    wall = [fem.dirichletbc(-0.4, dofs_at(flow.phi[1], 1), flow.phi[1].function_space)]
    latent = eop.rate(flow.phi[0]) / 2 + 0.9 * eop.rate(flow.phi[1])
    keywords = {"source": [None, latent], "flux": [None, -grad(flow.phi[1])], "bcs": [[], wall]}
    return eop.GradientFlow(flow.energy, flow.phi, **keywords)


@unwarned
@pytest.mark.parallel(long=True)
@pytest.mark.parametrize(
    "build",
    [lambda: melt(CellType.triangle, 12, 2, heat_as_flux=True), held_melt, inpainting],
    ids=["flux", "held", "sink"],
)
@pytest.mark.sampled(3)
def test_multigrid_serves_long_steps(build):
    flows = build(), build()
    histories = [
        eop.Stepper(flow, 1e-3, tolerance=1e-2, petsc_options=options).run(1)
        for flow, options in zip(flows, (GENERAL, MULTIGRID | EXACT), strict=True)
    ]
    assert histories[1].energy == pytest.approx(histories[0].energy, abs=1e-8)
    assert histories[1].iterations[3:].max() < 90
    assert np.min(histories[0].dt[3:-2] / histories[0].dt[2:-3]) > 0.3


def mistakes():
    c = field()
    d, well, c_t = sibling(c, lambda x: x[0], "d"), double_well(c), eop.rate(c)
    return {
        "rate belongs in source or flux": [
            (well + c_t * c * dx, {}),
            (well, {"mobility": 1 + c_t}),
            (well, {"velocity": c_t}),
            (well, {"constraints": [c_t * c * dx]}),
            (well, {"temperature": c_t}),
        ],
        "not linear in rate": [
            (well, {"source": c_t**2}),
            (well, {"source": abs(c_t) * ds}),
            (well, {"flux": c_t * grad(c_t)}),
            (well, {"source": ufl.conditional(c_t > 0, c_t, 0)}),
        ],
        "'d' is none of the flow's fields": [(well, {"source": eop.rate(d)})],
        "meaning only in the energy": [
            (well, {"mobility": eop.frozen(c)}),
            (well, {"source": eop.frozen(c)}),
            (well, {"flux": grad(eop.frozen(c))}),
            (well, {"constraints": [eop.frozen(c) * c * dx]}),
        ],
        "frozen means nothing": [(well + eop.frozen(d) * c * dx, {})],
        "outside frozen": [(well + eop.frozen(d) * c * dx, {"equilibrium": d})],
        "frozen in a term of an equilibrium": [
            (well + (d - eop.frozen(d) * c) * d * dx, {"equilibrium": d})
        ],
        "Second derivatives": [(well, {"flux": div(grad(c))}), (well, {"source": div(grad(c_t))})],
        "capacity of 'c' is not positive": [
            (well, {"source": c_t}),
            (well, {"source": 3 * c * c_t}),
        ],
        "add a small number to any denominator": [(well, {"flux": c_t * ufl.sqrt(c)})],
    }


@pytest.mark.parallel
def test_misuse_is_refused_by_name():
    for message, cases in mistakes().items():
        for energy, keywords in cases:
            with pytest.raises(ValueError, match=message):
                eop.Stepper(eop.GradientFlow(energy, energy.coefficients()[0], **keywords), 0.1)
    for marker, argument in (
        (eop.frozen, 2.0),
        (eop.frozen, field() * dx),
        (eop.rate, 2 * field()),
    ):
        with pytest.raises(TypeError, match=marker.__name__):
            marker(argument)


@pytest.mark.parallel
def test_a_capacity_that_runs_out_leaves_the_last_good_state():
    c = field(values=lambda x: 0 * x[0])
    time = fem.Constant(c.function_space.mesh, 0.0)
    flow = eop.GradientFlow(slope(c) * dx, c, source=time * eop.rate(c) + 1)
    stepper = eop.Stepper(flow, 0.15, time=time)
    with pytest.raises(eop.StepError, match="capacity"):
        stepper.run(2)
    assert stepper.t == pytest.approx(0.9)
