from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

from fem_eop.io import load_field
from fem_eop.io.checkpoint.checkpoint import Checkpoint, write_checkpoint

pytestmark = pytest.mark.parallel


def save(folder, *fields):
    nodal = {f"phi/0/{i}": u.x.array for i, u in enumerate(fields)}
    names = [u.name for u in fields]
    write_checkpoint(
        folder / "checkpoint.eop", fields[0].function_space, Checkpoint({}, nodal, names=names)
    )


def assert_loads(folder, expected, tolerance=1e-10):
    u = fem.Function(expected.function_space)
    load_field(folder, u)
    np.testing.assert_allclose(u.x.array, expected.x.array, rtol=0, atol=tolerance)


def cubic(x):
    return x[0] ** 3 - 2 * x[0] * x[1] * x[2] + x[1] ** 2


def ring(r, angle):
    return (1 + r) * np.cos(2 * angle), (1 + r) * np.sin(2 * angle)


@pytest.mark.parametrize("side", [1e-9, 1e6])
def test_a_polynomial_passes_exactly(shared_path, cube, field, cell, side):
    def scaled(x):
        return cubic(x / side)

    save(shared_path, field(cube(cell, 3, side), 3, scaled))
    assert_loads(shared_path, field(cube(cell, 2, side), 4, scaled, variant="equispaced"))
    assert_loads(shared_path, field(cube(cell, 4, side / 2, comm=MPI.COMM_SELF), 1, scaled))


def test_bernstein_coefficients_are_not_taken_for_values(shared_path, cube, field):
    save(shared_path, field(cube("triangle"), 3, cubic, variant="bernstein"))
    assert_loads(shared_path, field(cube("triangle", 4), 3, cubic))
    assert_loads(shared_path, field(cube("triangle", 2), 4, cubic, variant="bernstein"))


def test_periodic_meshes(shared_path, cube, field):
    def wave(x):
        return np.sin(2 * np.pi * (x[0] + 0.1)) * np.cos(2 * np.pi * x[1])

    save(shared_path, field(cube(n=10, periodic=True), 4, wave))
    assert_loads(shared_path, field(cube("triangle", 7, periodic=True), 3, wave), 1e-5)
    assert_loads(shared_path, field(cube("triangle", 7), 2, wave), 1e-5)


def test_a_seam_takes_the_mean_of_its_sides(shared_path, cube, field):
    save(shared_path, field(cube("interval"), 1, lambda x: x[0]))
    mesh = cube("interval", 5, periodic=True)
    assert_loads(shared_path, field(mesh, 1, lambda x: np.where(abs(x[0] - 0.5) > 0.4, 0.5, x[0])))


def test_strongly_graded_and_stretched_cells(shared_path, patch, cube, field):
    save(shared_path, field(patch(lambda s, t: (s**6, t), 20, order=1), 3, cubic))
    assert_loads(shared_path, field(cube("triangle", 13), 3, cubic))


@pytest.mark.parametrize(("order", "tolerance"), [(1, 0.03), (2, 3e-4)])
def test_points_just_outside_a_curved_boundary(shared_path, patch, field, order, tolerance):
    save(shared_path, field(patch(ring, 7, order), 2, lambda x: x[0] + x[1]))
    assert_loads(shared_path, field(patch(ring, 10), 2, lambda x: x[0] + x[1]), tolerance)


def test_a_surface_and_an_empty_rank(shared_path, patch, field):
    def cylinder(s, t):
        return np.cos(s), np.sin(s), t

    save(shared_path, field(patch(cylinder, 6), 3, cubic))
    assert_loads(shared_path, field(patch(cylinder, 1), 2, cubic), 1e-4)
    save(shared_path, field(patch(lambda s, t: (s, t), 1), 3, cubic))
    assert_loads(shared_path, field(patch(lambda s, t: (t, s), 3), 3, cubic))


def test_a_mesh_elsewhere_is_refused(shared_path, cube, field):
    save(shared_path, field(cube(side=1e-9), 1, lambda x: 1 + x[0]))
    for side in (1.05e-9, 1.0):
        u = field(cube(side=side), 1)
        with pytest.raises(ValueError, match="outside the domain"):
            load_field(shared_path, u)
        assert not u.x.array.any()
    with pytest.raises(ValueError, match="same dimension"):
        load_field(shared_path, field(cube("interval"), 1))


def test_fields_are_chosen_by_name(shared_path, cube, field):
    mesh = cube()
    save(shared_path, *(field(mesh, 1, lambda x, i=i: i + 0 * x[0], "ab"[i]) for i in (0, 1)))
    u = field(mesh, 2, name="b")
    load_field(shared_path, u)
    assert np.allclose(u.x.array, 1)
    load_field(shared_path, u, name="a")
    assert np.allclose(u.x.array, 0)
    with pytest.raises(ValueError, match=r"\['a', 'b'\]"):
        load_field(shared_path, field(mesh, 1))


@pytest.mark.parametrize("element", [("DG", 1), ("Lagrange", 1, (2,)), ("CR", 1)])
def test_other_spaces_are_refused(shared_path, cube, element):
    with pytest.raises(ValueError, match="scalar and continuous"):
        load_field(shared_path, fem.Function(fem.functionspace(cube("triangle"), element)))
