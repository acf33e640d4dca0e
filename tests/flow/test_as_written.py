"""An energy gives what DOLFINx makes of it, whatever its origin, scale and length."""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from hypothesis import given
from hypothesis import strategies as st
from problems import EXACT, field, integral, largest, owned, sibling, slope, unwarned
from ufl import dx

import fem_eop as eop
from fem_eop.flow import limits

pytestmark = unwarned


def first_energy(flow):
    return eop.Stepper(flow, 1.0).run(0)[0].energy


def inside(a):
    return a / (2 + a**2)


UNARY = [
    *(lambda a, n=n: a**n for n in (2, 3, 4, 6)),
    *(
        lambda a, f=f: f(inside(a))
        for f in (ufl.exp, ufl.sinh, ufl.cosh, ufl.tan, ufl.asin, ufl.acos)
    ),
    *(ufl.sin, ufl.cos, ufl.tanh, ufl.atan, ufl.erf, abs),
    lambda a: (a**2 - 1) ** 2,
    lambda a: 0.7 - 1.3 * a,
    lambda a: ufl.sqrt(1 + a**2),
    lambda a: ufl.ln(2 + a**2),
    lambda a: (0.5 + a**2) ** (4 / 3),
    lambda a: 2 ** inside(a),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - 0.37 * b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: ufl.atan2(a, 2 + b**2),
    lambda a, b: ufl.max_value(a, b + 0.1),
    lambda a, b: ufl.min_value(a, b + 0.1),
    lambda a, b: ufl.conditional(ufl.And(a > 0.21, ufl.Not(b <= -0.43)), ufl.ln(a + 0.1) * b, a),
]
formulas = st.recursive(
    st.integers(0, 3).map(lambda i: lambda leaves: leaves[i]),
    lambda parts: st.one_of(
        st.builds(lambda f, a: lambda x: f(a(x)), st.sampled_from(UNARY), parts),
        st.builds(lambda f, a, b: lambda x: f(a(x), b(x)), st.sampled_from(BINARY), parts, parts),
    ),
    max_leaves=4,
)
scales = st.integers(-9, 9).map(lambda power: 10.0**power)


@given(
    terms=st.lists(formulas, min_size=2, max_size=3),
    width=scales,
    depth=scales,
    shift=st.sampled_from([0, 250.5, -3e4, 1.7e6]),
    as_constant=st.booleans(),
)
def test_the_energy_and_mu_are_those_that_dolfinx_assembles(
    terms, width, depth, shift, as_constant
):
    origin = shift * width
    c = field(cells=5, values=lambda x: origin + width * np.cos(4 * x[0] + 0.2))
    d = sibling(c, lambda x: 0.3 + x[0] ** 2)
    mesh, space = c.function_space.mesh, c.function_space
    y = (c - (fem.Constant(mesh, float(origin)) if as_constant else origin)) / width
    leaves = [y, y.dx(0) / 4, d, ufl.SpatialCoordinate(mesh)[0] + y]
    density = depth * (sum(term(leaves) for term in terms) + y**4 + d**2 + 9 * y.dx(0) ** 2)
    flow = eop.GradientFlow(density * dx, [c, d], mobility=[width**2 / depth, 1 / depth])

    # One compiled form gives the energy, and its derivative in any direction.
    rule, key = dx(scheme="GLL", degree=3), fem.Constant(mesh, 1.0)
    directions = [fem.Function(space), fem.Function(space)]
    slopes = sum(
        ufl.derivative(density * rule, u, v) for u, v in zip((c, d), directions, strict=True)
    )
    form = fem.form(key * density * rule + slopes)
    energy, key.value = fem.assemble_scalar(form), 0.0
    masses = fem.assemble_vector(fem.form(ufl.TestFunction(space) * rule)).array
    potentials = np.zeros((2, len(masses)))
    for k, dof in np.ndindex(potentials.shape):
        directions[k].x.array[dof] = 1
        potentials[k, dof] = fem.assemble_scalar(form) / masses[dof]
        directions[k].x.array[dof] = 0

    # DOLFINx's own values lose the digits that the origin takes.
    accuracy = 1e-13 * (100 + abs(shift))
    assert first_energy(flow) == pytest.approx(energy, rel=accuracy, abs=0)
    for mu, expected in zip(flow.mu, potentials, strict=True):
        assert largest(owned(mu) - expected) <= accuracy * largest(expected)

    # A step takes μ from the split, and one so short changes nothing.
    record = eop.Stepper(flow, 1e-30, petsc_options=EXACT).step()
    assert record.modified_energy == pytest.approx(energy, rel=1e3 * accuracy, abs=0)
    for mu, expected in zip(flow.mu, potentials, strict=True):
        assert largest(owned(mu) - expected) <= 1e3 * accuracy * largest(expected)


WELLS = {
    "quartic": lambda y: (y**2 - 1) ** 2 / 4 + y / 50,
    "multiplied_out": lambda y: y**4 / 4 + y**3 / 20 - y**2 / 2,
    "octic": lambda y: y**8 / 8 - y**2 / 2,
    "triple": lambda y: (y + 1) ** 2 * (y - 0.1) ** 2 * (y - 1) ** 2 + y**5 / 50,
    "cosine": lambda y: ufl.cos(np.pi * y) / 5,
    "logarithm": lambda y: (2 + y) * ufl.ln(2 + y) + (2 - y) * ufl.ln(2 - y) - 0.6 * y**2,
}


@pytest.mark.parametrize("well", WELLS)
@pytest.mark.parametrize("conserved", [False, True])
def test_a_well_gives_the_same_run_about_any_origin(well, conserved):
    def run(origin, width, make=lambda mesh, value: value):
        c = field(cells=8, degree=3, values=lambda x: origin + 0.4 * width * np.cos(3 * x[0]))
        y = (c - make(c.function_space.mesh, origin)) / width
        energy = (WELLS[well](y) + 0.01 * y.dx(0) ** 2) * dx
        flow = eop.GradientFlow(
            energy, c, conserved=conserved, mobility=width**2 / (1 + 9 * conserved)
        )
        history = eop.Stepper(flow, 0.02, petsc_options=EXACT).run(0.5)
        return np.concatenate(
            [history.energy, history.modified_energy, (owned(c) - origin) / width]
        )

    expected = run(0, 1)
    for case in [(0.5, 0.002), (1700, 0.01), (1700.0, 0.01, fem.Constant)]:
        assert run(*case) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("power", [4, 6, 8])
@pytest.mark.parametrize("spelling", ["two_constants", "two_functions", "difference", "scaled"])
@pytest.mark.sampled(2)
def test_other_spellings_of_a_narrow_well(spelling, power):
    def run(origin, width):
        c = field(cells=6, values=lambda x: origin + width * (0.3 + 0.2 * np.cos(3 * x[0])))
        mesh, fields = c.function_space.mesh, [c]

        def uniform(value):
            return sibling(c, lambda x: value + 0 * x[0])

        if spelling.startswith("two"):
            make = uniform if spelling == "two_functions" else lambda v: fem.Constant(mesh, v)
            low, high = make(origin - width), make(origin + width)
            well = ((c - low) * (c - high) / width**2) ** 2 * ((c - low) / width) ** (power - 4)
        else:
            y = uniform(1 / width) * c - origin / width
            if spelling == "difference":
                fields.append(uniform(0.0))
                y = (c - fields[1] - origin) / width
            well = y**power / power - y**2 / 2
        energy = (well + sum(map(slope, fields)) / (100 * width**2)) * dx
        flow = eop.GradientFlow(energy, fields, mobility=width**2)
        stepper, count = eop.Stepper(flow, 0.01, tolerance=1e-4 * width), itertools.count()
        return stepper.run(2, callback=lambda _: next(count) == 150)[-1], (
            owned(c) - origin
        ) / width

    (expected, shape), (found, values) = run(0.0, 1.0), run(1700.0, 0.01)
    assert found.t == expected.t == 2
    assert values == pytest.approx(shape, abs=1e-3)


def test_a_constant_may_switch_a_well_off():
    c = field(values=lambda x: 0.4 + 0 * x[0])
    k = fem.Constant(c.function_space.mesh, 1.0)
    stepper = eop.Stepper(eop.GradientFlow(((k * c**2 - 1) ** 2 + c**2) * dx, c), 0.01)
    skewed = eop.Stepper(eop.GradientFlow((k * c**4 + c**3 + c**2) * dx, c), 0.01)
    k.value = 0.0
    with pytest.raises(ValueError, match="Build the flow again"):
        skewed.step()
    assert stepper.run(1)[-1].mass == pytest.approx(0.4 * np.exp(-2), rel=1e-3)


def test_a_runaway_is_found_about_any_origin():
    c = field(values=lambda x: 1700.01 + 0 * x[0])
    y = (c - 1700) / 0.01
    flow = eop.GradientFlow((-(y**2) + y.dx(0) ** 2) * dx, c, mobility=1e-4)
    with pytest.raises(eop.StepError, match="−∞"):
        eop.Stepper(flow, 0.01).run(5)


@pytest.mark.parametrize(
    "density",
    [lambda c: c**3 / c, lambda c: c**2 + (c.dx(0) / ufl.sqrt(slope(c))) ** 2 * slope(c)],
)
def test_a_common_factor_may_be_zero(density):
    c = field(values=lambda x: np.maximum(x[0] - 0.5, 0))
    assert np.isfinite(eop.Stepper(eop.GradientFlow(density(c) * dx, c), 1e-3).step().energy)


def test_a_fit_whose_coefficients_are_constants():
    c, total = field(values=lambda x: 0.7 + 0 * x[0]), 0
    for power in range(40, -1, -1):
        total = total * (c - 0.5) + fem.Constant(c.function_space.mesh, 1.0 + power)
    assert first_energy(eop.GradientFlow(total * dx, c)) == pytest.approx(1 / 0.8**2)


def test_a_source_too_deep_for_ufl_is_named():
    c, table = field(), 0
    for knot in np.linspace(0, 1, 600):
        table = ufl.conditional(c > knot, knot * c, table)
    with pytest.raises(ValueError, match="nested too deeply"):
        eop.GradientFlow(slope(c) * dx, c, source=table)


def test_a_narrow_well_may_follow_a_function():
    c = field(cells=4, values=lambda x: 1e3 * x[0] + 1e-4)
    y = (c - sibling(c, lambda x: 1e3 * x[0])) / 1e-3
    flow = eop.GradientFlow((y**8 / 8 + y**4 - y**2 / 2) * dx, c, mobility=1e-6)
    history = eop.Stepper(flow, 0.01, tolerance=1e-9).run(20)
    square = max(np.roots([1, 0, 4, -1]).real)
    assert history.energy[-1] == pytest.approx(square**4 / 8 + square**2 - square / 2, rel=1e-8)


@pytest.mark.parametrize("lead", [1e-9, 1e-15])
def test_a_tiny_leading_term_changes_next_to_nothing(lead):
    def run(power):
        c = field(values=lambda x: 0.1 * np.cos(3 * x[0]))
        well = c**2 + c**3 + (lead * c**power if power else 0)
        history = eop.Stepper(eop.GradientFlow((well + slope(c)) * dx, c), 1e-3).run(0.05)
        return history.energy

    for power in (4, 6):
        assert run(power) == pytest.approx(run(0), rel=1e-5)


@pytest.mark.parametrize("form", ["chebyshev", "horner", "powers"])
@pytest.mark.sampled(3)
def test_a_fit_of_degree_20_runs_as_the_function_that_it_fits(form):
    def exact(c, functions):
        return functions.cos(4 * np.pi * c) / 20 + (c - 0.5) ** 2 / 10

    fit = np.polynomial.Chebyshev.interpolate(exact, 20, [0, 1], args=[np])
    powers = fit.convert(kind=np.polynomial.Polynomial).coef.tolist()

    def fitted(c):
        if form == "powers":
            return sum(a * c**k for k, a in enumerate(powers))
        if form == "horner":
            total = 0
            for a in reversed(powers):
                total = total * c + a
            return total
        series = [1, 2 * c - 1]
        while len(series) < 21:
            series.append(2 * series[1] * series[-1] - series[-2])
        return sum(a * term for a, term in zip(fit.coef.tolist(), series, strict=True))

    def run(well):
        c = field(cells=12, degree=4, values=lambda x: 0.5 + 0.1 * np.cos(np.pi * x[0]))
        flow = eop.GradientFlow((well(c) + 0.005 * slope(c)) * dx, c, conserved=True)
        stepper, count = eop.Stepper(flow, 1e-4, tolerance=1e-5), itertools.count()
        return stepper.run(1e3, callback=lambda _: next(count) == 500), owned(c)

    (found, values), (expected, exact_values) = run(fitted), run(lambda c: exact(c, ufl))
    assert largest(values - exact_values) < 1e-5
    assert len(found) < 1.2 * len(expected)


@pytest.mark.parametrize("power", [4 / 3, 0.1234567, -2.5, 1000])
def test_any_power_of_a_scaled_field(power):
    c = field(values=lambda x: 0.025 * 1.001 + 0 * x[0])
    flow = eop.GradientFlow(((c / 0.025) ** power + (1 + c / 25) ** 700 + slope(c)) * dx, c)
    assert first_energy(flow) == pytest.approx(1.001**power + 1.001001**700, rel=1e-11)
    assert "Q =" in str(flow)


@pytest.mark.parametrize("argument", ["field", "position", "constant"])
@pytest.mark.sampled(3)
def test_a_table_of_many_conditionals(argument):
    c = field(cells=5, degree=1, values=lambda x: 0.4321 + 0 * x[0])
    mesh = c.function_space.mesh
    at = {"field": c, "position": sibling(c, c), "constant": fem.Constant(mesh, 0.4321)}[argument]
    knots = np.linspace(0, 1, 501)
    values, table = np.sin(3 * knots), 0
    for i in range(500):
        line = values[i] + (at - knots[i]) * (values[i + 1] - values[i]) * 500
        table = ufl.conditional(at >= knots[i], line, table)
    flow = eop.GradientFlow((table * c + slope(c)) * dx, c, mobility=table)
    assert first_energy(flow) == pytest.approx(0.4321 * np.interp(0.4321, knots, values), rel=1e-13)
    assert "operations" in str(flow)
    assert eop.Stepper(flow, 1e-3, tolerance=1e-6).step().energy < first_energy(flow) + 1e-12


KINKS = {
    "abs": lambda c: abs(c) + c,
    "max": lambda c: ufl.max_value(c, 2 * c) + ufl.max_value(0, 5 * c),
    "min": lambda c: ufl.min_value(c, 2 * c) + ufl.min_value(0, 5 * c),
    "at_least": lambda c: ufl.conditional(c >= 0, c, 3 * c) + ufl.conditional(c > 0, c, 5 * c),
    "untaken_logarithm": lambda c: ufl.conditional(c > 0, c * ufl.ln(c), 2 * c),
    "angle": lambda c: c * ufl.cos(ufl.atan2(c.dx(1), c.dx(0))) + c**3,
    "power": lambda c: abs(c) ** (4 / 3) + ufl.sin(c),
    "norm": lambda c: ufl.sqrt(slope(c)) + ufl.sin(c) * ufl.cos(c.dx(0)),
}


@pytest.mark.parametrize(
    ("kink", "mu"), list(zip(KINKS, [1, 7, 7, 6, 2, 1, 1, 1], strict=True)), ids=list(KINKS)
)
def test_a_field_that_rests_on_a_kink_gets_the_slope_that_ufl_takes(kink, mu):
    c = field(CellType.quadrilateral, 2, 1, values=lambda x: 0 * x[0])
    flow = eop.GradientFlow((KINKS[kink](c) + slope(c)) * dx, c)
    stepper = eop.Stepper(flow, 1e-3, tolerance=1)
    assert owned(flow.mu) == pytest.approx(mu)
    assert stepper.step().mass < 0


def test_ufls_tensor_algebra_and_derivatives():
    c = field(CellType.triangle, 2, 2)
    mesh = c.function_space.mesh
    tensor = fem.Constant(mesh, np.array([[2, 0.3], [0.1, 1]]))
    g, (i, j), marked = ufl.grad(c), ufl.indices(2), ufl.variable(c)
    density = (
        ufl.det(ufl.Identity(2) + ufl.outer(g, g) * tensor)
        + ufl.inv(tensor)[i, j] * g[i] * g[j]
        + ufl.diff(marked**5, marked)
        + ufl.inner(ufl.grad(c**2), ufl.perp(ufl.SpatialCoordinate(mesh)))
        + ufl.dot(ufl.conditional(c > 0, g, 2 * g), g) / (1 + c**2)
        + ufl.bessel_J(0, ufl.SpatialCoordinate(mesh)[0]) * c
    )
    rule = dx(scheme="xiao_gimbutas", degree=4)
    assert first_energy(eop.GradientFlow(density * dx, c)) == pytest.approx(
        integral(density * rule)
    )


def test_a_laplacian_may_come_from_the_product_rule():
    c = field(CellType.quadrilateral, 3, 3)
    spellings = [ufl.div(c * ufl.grad(c)), c * ufl.div(ufl.grad(c)) + slope(c)]
    first, second = (first_energy(eop.GradientFlow(ufl.cos(s / 9) * dx, c)) for s in spellings)
    assert first == pytest.approx(second, rel=1e-13)


def test_an_energy_beyond_the_limits_is_refused(monkeypatch):
    c = field()
    many = [sibling(c, c) for _ in range(limits.MOST_FIELDS + 1)]
    with pytest.raises(ValueError, match="at most 250 fields"):
        eop.GradientFlow(sum(u**2 for u in many) * dx, many)
    monkeypatch.setattr(limits, "MOST_OPERATIONS", 100)
    with pytest.raises(ValueError, match="more than 100 operations"):
        eop.GradientFlow(sum(ufl.cos(k * c) for k in range(50)) * dx, c)
