import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from hypothesis import given
from hypothesis import strategies as st
from problems import EXACT, field, integral, largest, owned, sibling, slope, unwarned
from ufl import div, dx, grad

import fem_eop as eop
from fem_eop.algebra.graph import add
from fem_eop.algebra.kernel import evaluate
from fem_eop.flow.symbols import jets


def auxiliaries(flow):
    return [line.strip() for line in str(flow).splitlines() if "Q =" in line]


def test_a_well_becomes_an_exact_square_however_it_is_written():
    c = field()
    factored = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2
    expanded = sum(a * c**k for k, a in enumerate(5 * np.poly([0.3, 0.3, 0.7, 0.7])[::-1]))
    runs = []
    for well in (factored, expanded):
        c.interpolate(lambda x: 0.5 + 0.1 * np.cos(2 * np.pi * x[0]))
        flow = eop.GradientFlow((well + 0.005 * slope(c)) * dx, c, conserved=True)
        assert auxiliaries(flow) == ["w = 5, Q = c**2 - c + 0.21"]
        eop.Stepper(flow, 1e-3, petsc_options=EXACT).run(0.05)
        runs.append(owned(c))
    assert largest(runs[0] - runs[1]) < 1e-12


@pytest.mark.parametrize(
    ("density", "expected"),
    [
        (lambda c: c**2 * (c**2 - 1) ** 2, ["w = 1, Q = c**3 - c"]),
        (lambda c: c**4 + c**2, ["w = 1, Q = c**2"]),
        (lambda c: (1 - ufl.cos(c)) ** 2, ["w = 1, Q = cos(c) - 1"]),
        (lambda c: c**6 - c**2, ["w = 1, Q = sqrt(c**6 - c**2 + C0)"]),
        (lambda c: -ufl.ln(1 + slope(c)), ["w = -1, Q = sqrt(log(c_x**2 + 1) + C0)"]),
        (lambda c: c**4 + c**2 * slope(c), ["w = 1, Q = c**2", "w = 1, Q = c*c_x"]),
        (lambda c: ufl.cos(3 * c), ["w = 1, Q = sqrt(cos(3*c) + C0)"]),
        (lambda c: c**2, []),
    ],
)
def test_the_printed_split(density, expected):
    c = field()
    assert auxiliaries(eop.GradientFlow((density(c) + slope(c)) * dx, c)) == expected


def test_the_crystal_keeps_a_convex_quadratic_part():
    flow = eop.phase_field_crystal(field(), epsilon=0.25, beta=2)
    assert auxiliaries(flow) == ["w = 1/4, Q = c**2 - 9/4"]
    assert "e: 2*c**2 - 2*c_x**2 + Δc**2/2" in str(flow)


def test_a_laplacian_is_found_in_any_spelling():
    c = field(CellType.triangle, 2, 1)
    spellings = [div(grad(c)), c.dx(0).dx(0) + c.dx(1).dx(1), div(2 * ufl.nabla_grad(c)) / 2]
    assert len({str(eop.GradientFlow(laplacian**2 * dx, c)) for laplacian in spellings}) == 1


coefficients = st.floats(-3, 3).map(lambda a: round(a, 3))


@given(st.dictionaries(st.tuples(*[st.integers(0, 4)] * 3), coefficients, min_size=1, max_size=6))
def test_the_parts_add_up_to_any_polynomial(terms):
    c = field(cells=2, degree=1)
    d = sibling(c, lambda x: x[0])
    density = c * d + sum(a * c**i * d**j * c.dx(0) ** k for (i, j, k), a in terms.items())
    (split,) = eop.GradientFlow(density * dx, [c, d])._problem.splits.values()
    squares = add(a.inner ** (1 if a.is_root else 2) * a.weight for a in split.auxiliaries)
    stiff = add(a * b * h / 2 for (a, b), h in split.stiff.items())
    totals = [split.quadratic + split.constant + squares, stiff + split.local + squares]
    variables = jets([split.density])
    at = dict(zip(variables, np.random.default_rng(0).uniform(-2, 2, (3, 20)), strict=False))
    written, size, *others = evaluate([split.density, squares, stiff + split.unsplit, *totals], at)
    for values in others:
        assert np.all(np.abs(values - written) <= 1e-13 * (1e3 + np.abs(size)))
    assert max(split.quadratic.degree, split.local.degree) <= 2


@unwarned
@pytest.mark.parallel
def test_the_energy_is_the_one_that_dolfinx_assembles():
    c = field(CellType.triangle, 4, 2)
    mesh = c.function_space.mesh
    x, a, f = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.3), sibling(c, lambda x: 1 + x[1])
    tensor = ufl.as_matrix([[2, a], [a, 1 + x[0]]])
    density = (
        f * (c**2 - a) ** 2
        + ufl.exp(-x[0] * c)
        + ufl.conditional(c > 0.2, (c - 0.2) ** 3, 0)
        + ufl.max_value(abs(c) - 0.4, 0) ** 2
        + ufl.dot(tensor * grad(c), grad(c))
        + ufl.sqrt(1 + slope(c))
        + ufl.erf(c) * x[1]
        + ufl.sqrt(c**2) ** 3
    )
    rule = {"quadrature_degree": 6}
    wall = (c**3 * x[0] + ufl.dot(grad(c), ufl.FacetNormal(mesh)) ** 2 / 9) * ufl.ds(metadata=rule)
    stepper = eop.Stepper(eop.GradientFlow(density * dx(metadata=rule) + wall, c), 1e-4)
    same_rule = rule | {"quadrature_rule": "xiao_gimbutas"}
    energy = stepper.run(1e-3)[-1].energy
    assert energy == pytest.approx(integral(density * dx(metadata=same_rule) + wall), rel=1e-12)


@unwarned
@pytest.mark.parametrize(
    ("depth", "penalty"), [(0.25, 500.0), (0.25, 0.1), (0.0, 1.0), (1e-15, 1.0)]
)
def test_constants_give_the_run_that_numbers_give(depth, penalty):
    def energies(make):
        c = field()
        a, b = make(c, depth), make(c, penalty)
        flow = eop.GradientFlow((a * (c**2 - 1) ** 2 + b * (c - 0.5) ** 2 + slope(c)) * dx, c)
        if isinstance(a, fem.Constant):
            a.value, b.value = depth, penalty
        return eop.Stepper(flow, 0.01, petsc_options=EXACT).run(0.2).energy

    changed = energies(lambda c, _: fem.Constant(c.function_space.mesh, 1.0))
    assert changed == pytest.approx(energies(lambda c, value: value), rel=1e-10)


def test_functions_of_constants_are_evaluated_as_written():
    c = field(values=lambda x: 2 + 0 * x[0])
    k, a = fem.Constant(c.function_space.mesh, 800.0), fem.Constant(c.function_space.mesh, (0, 1.0))
    rate = ufl.exp(-k * (a[1] - 1)) * ufl.conditional(a[0] < k, 3, 5)
    energy = (rate * (c**2 - 1) ** 2 + slope(c)) * dx(degree=-1)
    assert eop.Stepper(eop.GradientFlow(energy, c), 0.1).run(0)[0].energy == pytest.approx(27)
