"""The compiled kernels, against NumPy and against the matrices that DOLFINx assembles."""

import numpy as np
import pytest
import ufl
from dolfinx.mesh import CellType
from hypothesis import given
from hypothesis import strategies as st
from problems import double_well, field, largest, owned, slope, unwarned

import fem_eop as eop
from fem_eop.algebra import kernel
from fem_eop.discrete.operators import Entry, Operator, Term
from fem_eop.flow.derivative import GRADIENT, SLOPES, VALUE
from fem_eop.native import arrays, library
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
        monkeypatch.setattr(kernel, "_LONG", least)
        c = field(cells=150, degree=3)
        density = (
            ufl.sqrt(2 + c**5) / (3 + ufl.sin(c)) + abs(c) ** 3 + ufl.max_value(c, 0.2) ** -2 / 99
        )
        eop.Stepper(eop.GradientFlow((density + slope(c) / 50) * ufl.dx, c), 1e-3).run(3e-3)
        return owned(c)

    assert largest(run(0) - run(np.inf)) == 0


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(library.jit, "get_options", lambda: {"cache_dir": tmp_path})
    return lambda: library._library.__wrapped__("fronts", "-O0", "-DREAL=float")


def test_a_cached_kernel_that_was_cut_short_is_built_again(own_cache, tmp_path):
    own_cache()
    (built,) = tmp_path.glob("*.so")
    (other := tmp_path / "other").mkdir()
    (other / built.name).write_bytes(built.read_bytes()[:40])
    library.jit.get_options = lambda: {"cache_dir": other}
    assert own_cache().forward
    assert (other / built.name).stat().st_size == built.stat().st_size


def test_a_missing_compiler_is_named(own_cache, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(RuntimeError, match=r"no-such-compiler.*\n.*gcc or clang"):
        own_cache()
