"""Manufactured solutions and exact balances for flows that are driven."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, compute_midpoints, meshtags
from problems import (
    EXACT,
    GENERAL,
    ORDERS,
    dofs_at,
    double_well,
    ends,
    field,
    integral,
    largest,
    owned,
    sibling,
    slope,
    unwarned,
    wavy,
)
from ufl import div, dx, grad

import fem_eop as eop


class Manufactured:
    """A flow whose solution is known, with one more ingredient than a source."""

    def __init__(self, ingredient, conserved):
        self.c = c = field(cells=16, degree=6)
        mesh, space = c.function_space.mesh, c.function_space
        self.time = fem.Constant(mesh, 0.0)
        x, t, n = ufl.SpatialCoordinate(mesh)[0], ufl.variable(self.time), ufl.FacetNormal(mesh)
        exact = 0.6 * ufl.cos(np.pi * x) * ufl.cos(2 * t) + 0.3 * ufl.sin(t)
        if ingredient == "inflow":
            exact += x**2 * (1 - x) ** 2 * ufl.sin(t + 0.5)
        if ingredient in ("bcs", "mu_bcs"):
            exact += 0.3 * x * ufl.sin(3 * t)
        depth = 1 + ufl.sin(3 * self.time) / 2 if ingredient == "well" else 1
        mu = exact**3 - depth * exact - 0.05 * div(grad(exact))

        def mobility(u):
            return 0.1 * (1 + u**2) if ingredient == "mobility" else 0.1

        source = ufl.diff(exact, t)
        source += -div(mobility(exact) * grad(mu)) if conserved else mobility(exact) * mu
        keywords, self._moving = {}, []
        if ingredient == "velocity":
            u = keywords["velocity"] = ufl.as_vector([(0.5 + x) * ufl.cos(self.time)])
            source += div(u * exact) if conserved else ufl.dot(u, grad(exact))
        source *= dx
        if conserved and ingredient in ("inflow", "bcs"):
            source += 0.1 * ufl.dot(grad(mu), n) * ufl.ds
        points = space.element.interpolation_points
        for name, value in {"bcs": {"bcs": exact}, "mu_bcs": {"bcs": exact, "mu_bcs": mu}}.get(
            ingredient, {}
        ).items():
            data = fem.Function(space)
            self._moving.append((data, fem.Expression(value, points)))
            keywords[name] = [fem.dirichletbc(data, dofs_at(c, 0, 1))]
        energy = ((c**2 - depth) ** 2 / 4 + 0.025 * slope(c)) * dx
        self.flow = eop.GradientFlow(
            energy, c, mobility=mobility(c), conserved=conserved, source=source, **keywords
        )
        self._exact = fem.Expression(exact, points)

    def move(self, t):
        for data, expression in self._moving:
            data.interpolate(expression)

    def error(self, dt, **keywords):
        self.time.value = 0.0
        self.move(0)
        self.c.interpolate(self._exact)
        stepper = eop.Stepper(self.flow, dt, time=self.time, before_step=self.move, **keywords)
        stepper.run(1)
        return largest(owned(self.c) - owned(sibling(self.c, self._exact)))


CASES = [(i, c) for i in ("source", "velocity", "bcs", "well", "mobility") for c in (False, True)]
CASES += [("inflow", True), ("mu_bcs", True)]


@pytest.mark.parallel(long=True)
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("ingredient", "conserved"), CASES)
@pytest.mark.sampled(3)
@pytest.mark.long
def test_manufactured_solutions_keep_the_orders(ingredient, conserved):
    problem = Manufactured(ingredient, conserved)
    for scheme, order in ORDERS.items():
        coarse, fine = (problem.error(dt, scheme=scheme) for dt in (1 / 50, 1 / 100))
        assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15), scheme
        assert fine < (2e-2 if order == 1 else 5e-4)
    assert problem.error(0.3, tolerance=1e-6) < 3e-4


@unwarned
@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_mass_changes_by_what_flows_in(scheme, tolerance):
    c = field(CellType.quadrilateral, 5, 2)
    mesh = c.function_space.mesh
    x = ufl.SpatialCoordinate(mesh)
    vortex = ufl.as_vector([x[0] * (1 - x[0]) * x[1], x[1] * (1 - x[1])])
    source = x[0] ** 4 * dx + 0.25 * ends(mesh)(1)
    flow = eop.GradientFlow(double_well(c), c, conserved=True, source=source, velocity=vortex)
    history = eop.Stepper(flow, 0.003, scheme=scheme, tolerance=tolerance).run(0.05, times=[0.011])
    assert history.mass == pytest.approx(history.mass[0] + 0.45 * history.t, abs=1e-12)
    assert integral(c * dx) == pytest.approx(history.mass[-1], abs=1e-12)


@unwarned
@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("tolerance", [None, 1e-4])
@pytest.mark.long
def test_a_value_for_phi_that_it_starts_without_leaks_no_mass(scheme, tolerance):
    c = field()
    value = fem.Constant(c.function_space.mesh, 1.0)
    held = fem.dirichletbc(value, dofs_at(c, 0), c.function_space)
    flow = eop.GradientFlow(double_well(c), c, conserved=True, bcs=[held])
    stepper = eop.Stepper(flow, 1e-4, scheme=scheme, tolerance=tolerance)
    first = stepper.run(0.005)
    value.value = -0.5
    second = stepper.run(0.01)
    assert np.abs(np.append(first.mass, second.mass) - first.mass[0]).max() < 1e-13
    assert largest(c.x.array[dofs_at(c, 0)] + 0.5) == 0


@pytest.mark.parametrize("options", [{}, GENERAL], ids=["fast", "general"])
def test_a_ternary_mixture_grows_at_the_rates_of_linear_theory(options):
    mobility, kappa = np.array([[1.0, -0.4], [-0.4, 0.7]]), np.diag([0.004, 0.008])
    hessian = np.array([[6 - 8.0, 3 - 4.0], [3 - 4.0, 6 - 3.0]])
    rates, modes = np.linalg.eig(-(np.pi**2) * mobility @ (hessian + np.pi**2 * kappa))
    for rate, mode in zip(rates.real, modes.real.T, strict=True):
        a = field(values=lambda x, v=mode[0]: 1 / 3 + 1e-5 * v * np.cos(np.pi * x[0]))
        b = sibling(a, lambda x, v=mode[1]: 1 / 3 + 1e-5 * v * np.cos(np.pi * x[0]))
        mixing = sum(u * ufl.ln(u) for u in (a, b, 1 - a - b)) - 4 * a**2 - 4 * a * b - 1.5 * b**2
        energy = (mixing + 0.002 * slope(a) + 0.004 * slope(b)) * dx
        flow = eop.GradientFlow(energy, [a, b], mobility=mobility.tolist(), conserved=True)
        before = np.ptp(owned(a))
        history = eop.Stepper(flow, 2e-4, petsc_options=options).run(0.02)
        assert np.log(np.ptp(owned(a)) / before) / 0.02 == pytest.approx(rate, rel=0.01)
        assert history.mass.shape == (101, 2)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", [CellType.quadrilateral, CellType.triangle])
def test_a_tensor_mobility_and_an_anisotropic_energy_decay_at_the_exact_rate(cell):
    c = field(cell, 8, 3, periodic=True, values=lambda x: np.cos(2 * np.pi * (x[0] + x[1])))
    mobility, kappa = np.array([[2, 0.5], [0.5, 1]]), np.array([[1, -0.3], [-0.3, 3]])
    energy = ufl.dot(ufl.as_matrix(kappa.tolist()) * grad(c), grad(c)) / 2 * dx
    flow = eop.GradientFlow(energy, c, conserved=True, mobility=ufl.as_matrix(mobility.tolist()))
    rate = (2 * np.pi) ** 4 * mobility.sum() * kappa.sum()
    history = eop.Stepper(flow, 0.02 / rate).run(1 / rate)
    assert np.log(history.energy[0] / history.energy[-1]) == pytest.approx(2, rel=2e-3)


@pytest.mark.parallel(long=True)
def test_subdomains_and_walls_give_the_exact_equilibrium():
    c = field(CellType.triangle, 4, 2)
    mesh = c.function_space.mesh
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    halves = 1 + (compute_midpoints(mesh, 2, cells)[:, 0] > 0.5).astype(np.int32)
    region = ufl.Measure("dx", domain=mesh, subdomain_data=meshtags(mesh, 2, cells, halves))
    wall = ends(mesh)
    # Two conductors in series, between the walls' fluxes c³ at x = 0 and 1 at x = 1.
    energy = slope(c) / 2 * dx + 3 * slope(c) / 2 * region(2) + c**4 / 4 * wall(1) - c * wall(2)
    eop.Stepper(eop.GradientFlow(energy, c), 1e-3, tolerance=1e-4).run(1e4)
    exact = sibling(c, lambda x: 1 + np.minimum(x[0], 0.5) + np.maximum(x[0] - 0.5, 0) / 4)
    assert largest(owned(c) - owned(exact)) < 1e-8


def test_a_degenerate_mobility_stops_the_flux_through_a_pure_phase():
    def drops(x):
        return (
            np.tanh((0.12 - abs(x[0] - 0.25)) / 0.02) + np.tanh((0.05 - abs(x[0] - 0.8)) / 0.02) + 1
        )

    c = field(cells=40, degree=3, values=drops)
    flow = eop.GradientFlow(double_well(c, 2e-4), c, conserved=True, mobility=1 - c**2)
    history = eop.Stepper(flow, 1e-6, tolerance=1e-5).run(1)
    assert np.diff(history.energy).max() < 1e-14
    assert np.all(history.dissipation >= 0)
    assert np.ptp(history.mass) < 1e-13
    assert largest(owned(c)) < 1.01


def test_cn_asks_for_the_half_step_and_then_the_new_time():
    c = field(values=wavy)
    time, seen = fem.Constant(c.function_space.mesh, 2.0), []
    flow = eop.GradientFlow(double_well(c), c)

    def note(t):
        seen.append((t, float(time.value)))

    eop.Stepper(flow, 0.25, scheme="cn", time=time, before_step=note, petsc_options=EXACT).run(2.5)
    assert seen == [(t, t) for t in (2.125, 2.25, 2.375, 2.5)]


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("moving", ["tilt", "wall"])
def test_data_that_change_do_not_hide_a_dragged_front(moving):
    def advance(dt, scheme):
        c = field(cells=40, degree=3, values=lambda x: np.tanh((40 * x[0] - 10) / np.sqrt(2)))
        tilt, wall = (fem.Constant(c.function_space.mesh, value) for value in (0.02, -1.0))

        def drift(t):
            tilt.value = 0.02 * (1 + t / 500 * (moving == "tilt"))
            wall.value = -1 - t / 5000 * (moving == "wall")

        held = fem.dirichletbc(wall, dofs_at(c, 0), c.function_space)
        flow = eop.GradientFlow(double_well(c, 1 / 40**2) + tilt * c * dx, c, bcs=[held])
        return np.ptp(eop.Stepper(flow, dt, scheme=scheme, before_step=drift).run(100).mass)

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        converged = advance(0.5, "bdf2")
        assert not said
        assert advance(5, "bdf1") < converged / 2
    assert [warning.category for warning in said] == [eop.ConsistencyWarning]


@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.filterwarnings("error::fem_eop.ConsistencyWarning")
def test_a_field_that_follows_a_stiff_moving_well_gives_no_warning(scheme):
    c = field(values=lambda x: np.sin(6 * x[0]))
    mesh = c.function_space.mesh
    t, x = fem.Constant(mesh, 0.0), ufl.SpatialCoordinate(mesh)[0]
    flow = eop.GradientFlow(1e4 * (c - ufl.sin(6 * x - t)) ** 2 * dx, c)
    eop.Stepper(flow, 0.02, scheme=scheme, time=t).run(2)
    assert integral((c - ufl.sin(6 * x - 2)) ** 2 * dx) < 1e-5
