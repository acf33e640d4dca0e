"""The compiled kernels, against NumPy and against the matrices that DOLFINx assembles."""

import operator

import numpy as np
import pytest
import ufl
from dolfinx.mesh import CellType
from hypothesis import example, given, settings
from hypothesis import strategies as st
from problems import double_well, field, largest, owned, slope, unwarned

import fem_eop as eop
from fem_eop import _sizes
from fem_eop.algebra import graph
from fem_eop.algebra.kernel import evaluate
from fem_eop.discrete.space.operators import Entry, Operator, Term
from fem_eop.flow.derivative import GRADIENT, SLOPES, VALUE
from fem_eop.native import arrays
from fem_eop.native.lines import Chain, Factor, Lines

pytestmark = unwarned


@given(st.integers(0, 5000), st.integers(1, 5), st.integers(0, 99))
def test_sums_and_products_are_numpys(size, count, seed):
    random = np.random.default_rng(seed)
    rows, weights = random.normal(size=(count, size)), random.normal(size=count)
    assert arrays.weighted_sum(rows, weights) == pytest.approx(weights @ rows, abs=1e-13)
    a, b, c = random.normal(size=(3, size))
    assert arrays.triple_product(a, b, c) == pytest.approx(np.sum(a * b * c), abs=1e-11)
    places = random.integers(0, 7, size)
    assert arrays.scattered(a, places, 7) == pytest.approx(np.bincount(places, a, 7), abs=1e-11)


@given(
    st.lists(st.integers(1, 40), min_size=4, max_size=4),
    st.sampled_from(Lines),
    st.sampled_from(Lines),
)
def test_a_chain_is_the_product_of_its_matrices(sizes, given_as, wanted):
    lines, first, middle, last = sizes
    random = np.random.default_rng(sizes)
    a, b, x = (
        random.normal(size=shape) for shape in ((middle, first), (last, middle), (first, lines))
    )
    chain = Chain([Factor.dense(a), Factor.dense(b)])
    for dtype, error in ((np.float32, 1e-3), (np.float64, 1e-11)):
        found = chain(x.T if given_as is Lines.ROWS else x, dtype, given_as, wanted)
        assert (found.T if wanted is Lines.ROWS else found) == pytest.approx(b @ a @ x, abs=error)


def sheared(x):
    x[:, 0] += 0.3 * x[:, 1]


def bent(x):
    x[:, 0] += 0.2 * x[:, 0] * x[:, 1] ** 2


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize(
    ("cell", "degree", "move", "keywords"),
    [
        (CellType.quadrilateral, 3, None, {}),
        (CellType.quadrilateral, 3, sheared, {}),
        (CellType.quadrilateral, 3, bent, {}),
        (CellType.quadrilateral, 2, bent, {"quadrature_degree": 5}),
        (CellType.hexahedron, 2, None, {}),
        (CellType.hexahedron, 2, bent, {}),
        (CellType.triangle, 2, bent, {}),
        (CellType.tetrahedron, 2, bent, {}),
    ],
)
def test_a_term_acts_as_its_matrix(cell, degree, move, keywords):
    c = field(cell, 3, degree)
    if move:
        move(c.function_space.mesh.geometry.x)
    stepper = eop.Stepper(eop.GradientFlow(double_well(c), c, **keywords), 1e-3)
    points, random = stepper._evolution.integrator.space.bulk, np.random.default_rng(0)
    assert points.direct is not None
    u = random.normal(size=(1, points.dofs))
    for test, trial in [(VALUE, VALUE), (GRADIENT, GRADIENT), (SLOPES[1], SLOPES[0])]:
        varying = random.normal(size=len(points.weights))
        for h, values in ((2.0, 2 + 0 * varying), (varying, varying)):
            term, matrix = Term(points, test, trial, h), points.matrix(test, trial, values)
            assert Operator([Entry(0, 0, term, 3)]).apply(u)[0] == pytest.approx(
                3 * matrix @ u[0], abs=1e-11
            )
            assert term.main_diagonal() == pytest.approx(matrix.diagonal(), abs=1e-11)


def test_compiled_formulas_round_as_numpy_does(monkeypatch):
    def run(least):
        monkeypatch.setattr(_sizes, "COMPILED_FORMULAS", least)
        c = field(cells=150, degree=3)
        density = (
            ufl.sqrt(2 + c**5) / (3 + ufl.sin(c)) + abs(c) ** 3 + ufl.max_value(c, 0.2) ** -2 / 99
        )
        eop.Stepper(eop.GradientFlow((density + slope(c) / 50) * ufl.dx, c), 1e-3).run(3e-3)
        return owned(c)

    assert largest(run(0) - run(np.inf)) == 0


VARIABLES = [graph.variable(f"test {k}") for k in range(2)]
DATA = [graph.datum("test uniform", varies=False), graph.datum("test varying", varies=True)]
BINARY = [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow, graph.gated]
FORMULAS = st.recursive(
    st.sampled_from([*VARIABLES, *DATA, *map(graph.as_node, (0, 1, -1, 0.3))]),
    lambda parts: st.one_of(
        st.lists(parts, min_size=3, max_size=5).map(graph.add),
        st.builds(operator.call, st.sampled_from(BINARY), parts, parts),
        st.builds(operator.pow, parts, st.sampled_from([0.5, 2, 3, 7, -1, -2, 1.5, 40])),
        st.builds(graph.apply, st.sampled_from(["abs", "exp", "log", "sign", "tanh"]), parts),
        st.builds(graph.select, parts, parts, parts),
    ),
    max_leaves=12,
)


@settings(max_examples=300)
@given(st.lists(FORMULAS, min_size=1, max_size=3), st.sampled_from([0, 1, 2, 255, 256, 600]))
@example([graph.add([graph.ONE, DATA[0], VARIABLES[0]])], 600)
def test_compiled_formulas_are_numpys_for_every_kind_of_operand(formulas, size):
    random = np.random.default_rng(size)
    values = {x: random.normal(size=size).round(1) for x in (*VARIABLES, DATA[1])}
    results = []
    for least in (0, np.inf):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_sizes, "COMPILED_FORMULAS", least)
            results.append(evaluate(formulas, values | {DATA[0]: np.float64(0.7)}))
    for compiled, plain in zip(*results, strict=True):
        np.testing.assert_array_equal(compiled, plain)
