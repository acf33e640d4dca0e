"""`probe` and `regions`, and pictures of what is no scalar Function."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from hypothesis import given
from hypothesis import strategies as st
from problems import DIMENSIONS, field
from scipy import ndimage

import fem_eop as eop

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_probe_is_exact_for_a_polynomial_and_for_a_function_of_it(cell):
    dimension = DIMENSIONS[cell]
    c = field(cell, 3, 2, lambda x: x[0] ** 2 + x[1] * x[0] - x[2])
    points = np.vstack([np.random.default_rng(0).random((20, 3)), np.eye(3), np.full(3, 1 / 3)])
    points[:, dimension:] = 0
    x, y, z = points.T
    assert eop.probe(c, points) == pytest.approx(x**2 + y * x - z, abs=1e-13)
    vector = eop.probe(ufl.tanh(9 * c) * ufl.grad(c), points[:, :dimension])
    expected = np.tanh(9 * (x**2 + y * x - z)) * np.array([2 * x + y, x, -1 + 0 * x])
    assert vector == pytest.approx(expected.T[:, :dimension], abs=1e-11)
    assert np.isnan(eop.probe(c, [[1 + 1e-6, 0, 0], [0.5, 0, -1e-6], [9, 9, 9]])).all()
    assert eop.probe(c, []).shape == (0,)


def test_probe_on_a_distorted_mesh_of_nanometres_and_on_its_axis():
    c = field(CellType.quadrilateral, 4, 2)
    x = c.function_space.mesh.geometry.x
    x[:, 0] *= 1 + x[:, 1] * (1 - x[:, 0]) / 2
    x *= 1e-9
    c.interpolate(lambda x: x[0] * (1 + 1e9 * x[1]))
    points = 1e-9 * np.array([[0, 0.3], [0, 0.5], [0.37, 0.81]])
    hoop = eop.probe(c / ufl.SpatialCoordinate(c.function_space.mesh)[0], points)
    assert hoop == pytest.approx([1.3, 1.5, 1.81], abs=1e-7)


def test_only_a_true_limit_replaces_what_is_not_finite():
    c = field(cells=4, degree=1, values=lambda x: x[0] - 0.02)
    x = ufl.SpatialCoordinate(c.function_space.mesh)[0]
    items = [ufl.sqrt(c), 10 + ufl.ln(c), 1 / x, 10 + ufl.ln(x), x**2 / x, (2 * x + 1e-5) / x]
    values = eop.probe(ufl.as_vector(items), [0, 1e-3, 1])[0]
    assert values == pytest.approx([np.nan, np.nan, np.inf, -np.inf, 0, 2], abs=1e-3, nan_ok=True)


def test_probe_takes_the_mean_at_a_jump():
    steps = fem.Function(fem.functionspace(field(cells=4).function_space.mesh, ("DG", 0)))
    steps.interpolate(lambda x: np.floor(4 * x[0]))
    assert eop.probe(steps, [0, 0.3, 0.5, 1]) == pytest.approx([0, 1, 1.5, 3])


@pytest.mark.parametrize("cell", DIMENSIONS)
@pytest.mark.parametrize("offset", [0.0, -0.06])
def test_a_drop_across_a_periodic_corner_is_one(cell, offset):
    dimension = DIMENSIONS[cell]

    def drops(x):
        corner = np.linalg.norm((x[:dimension] - offset + 0.5) % 1 - 0.5, axis=0)
        return np.maximum(0.25 - corner, 0.15 - np.linalg.norm(x[:dimension] - 0.5, axis=0))

    found = eop.regions(field(cell, 10 if dimension == 3 else 30, 3, drops, periodic=True), 0)
    ball = {1: 2, 2: np.pi, 3: 4 * np.pi / 3}[dimension]
    assert found.sizes == pytest.approx(
        ball * np.array([0.25, 0.15]) ** dimension, rel=0.03 if dimension == 3 else 2e-3
    )
    assert found.centres == pytest.approx(np.outer([offset % 1, 0.5], np.ones(dimension)), abs=1e-3)


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_a_plane_cuts_exactly(cell):
    c = field(cell, 2, 2, lambda x: x.sum(axis=0))
    found, dimension = eop.regions(-c, -0.7), DIMENSIONS[cell]
    assert found.sizes == pytest.approx([0.7**dimension / [1, 2, 6][dimension - 1]], rel=1e-12)
    assert found.centres[0] == pytest.approx(0.7 / (dimension + 1), rel=1e-12)
    assert (len(nothing := eop.regions(c, 9)), nothing.centres.shape) == (0, (0, dimension))


def test_a_stripe_that_closes_on_itself():
    c = field(
        CellType.quadrilateral, 8, 4, lambda x: np.cos(2 * np.pi * (x[1] - 0.125)), periodic=True
    )
    found = eop.regions(c, 0)
    assert (*found.sizes, *found.centres[0]) == pytest.approx((0.5, 0.5, 0.125))


@given(st.integers(0, 999))
def test_pixels_are_grouped_as_scipy_does(seed):
    pixels = np.random.default_rng(seed).random((9, 9)) < 0.35
    mask = fem.Function(fem.functionspace(eop.box((0, 0), (9, 9), (9, 9)), ("DG", 0)))
    mask.interpolate(lambda x: 1.0 * pixels[tuple(x[:2].astype(int))])
    labels, _ = ndimage.label(pixels, np.ones((3, 3)))
    assert eop.regions(mask, 0.5).sizes == pytest.approx(
        sorted(np.bincount(labels.ravel())[1:])[::-1]
    )


def test_mistakes():
    c = field(CellType.triangle, 2, 1)
    comm = c.function_space.mesh.comm
    cases = [
        ("a row for each point", lambda: eop.probe(c, np.zeros((3, 5)))),
        ("finite coordinates", lambda: eop.probe(c, [[np.nan, 0]])),
        ("array of numbers", lambda: eop.probe(c, "here")),
        ("Function or a UFL expression", lambda: eop.probe(c.x.array, [[0, 0]])),
        ("take a component", lambda: eop.regions(ufl.grad(c), 0)),
        ("NaN or infinite", lambda: eop.regions(ufl.ln(c), 0)),
        ("level must be", lambda: eop.regions(c, None)),
        ("on no mesh", lambda: eop.regions(ufl.as_ufl(1.0), 0)),
        *[("same points on all ranks", lambda: eop.probe(c, [[comm.rank, 0]]))] * (comm.size > 1),
    ]
    for message, call in cases:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_pictures_of_an_expression_and_of_a_vector():
    c = field(CellType.quadrilateral, 4, 2, lambda x: x[0] * x[1])
    grid, figure = eop.to_pyvista(ufl.grad(c)), eop.plot_field(ufl.grad(c))
    square = eop.plot_field(ufl.SpatialCoordinate(c.function_space.mesh)[0] ** 2 + 3)
    if figure:
        assert np.asarray(grid["value"]) == pytest.approx(grid.points[:, [1, 0, 2]], abs=1e-12)
        arrows = figure.axes[0].collections[-1]
        assert np.array([arrows.U, arrows.V]) == pytest.approx(
            np.array([arrows.Y, arrows.X]), abs=1e-12
        )
        assert square.axes[0].child_axes[0].get_ylim() == pytest.approx((3, 4))
