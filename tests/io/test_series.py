"""Frames as VTK reads and interpolates them."""

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from vtkmodules.vtkCommonCore import reference

from fem_eop.io import to_pyvista
from fem_eop.io.results.folder import Results

pytestmark = pytest.mark.parallel


def written(folder, u):
    Results(folder, {u.name: u}, ["t"], resume=False, overwrite=False).add_frame(0)
    return pyvista.read(folder / "fields.pvd")[0]


def inside_cells(grid, name):
    """A point off the nodes in each cell, and the value that VTK gives the field there."""
    points, values = [], []
    for i in range(grid.n_cells):
        cell = grid.GetCell(i)
        x, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.13, 0.29, 0.41], x, weights)
        points.append(x)
        values.append(grid[name][[cell.GetPointId(j) for j in range(len(weights))]] @ weights)
    return np.array(points).T, np.array(values)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_vtk_interpolates_the_polynomial(shared_path, cube, field, cell, degree):
    def polynomial(x):
        return (0.3 + x[0] - 0.7 * x[1] + 0.4 * x[2]) ** degree

    mesh = cube(cell, 2)
    grid = written(shared_path, field(mesh, degree, polynomial))
    x, values = inside_cells(grid, "c")
    np.testing.assert_allclose(values, polynomial(x), atol=1e-12)
    assert grid.n_points == (2 * degree + 1) ** mesh.topology.dim
    # In a straight cell with its points in the right order, they lie where VTK expects them.
    for i in range(grid.n_cells):
        vtk_cell = grid.GetCell(i)
        nodes = np.array(pyvista.convert_array(vtk_cell.GetPoints().GetData()))
        expected = np.reshape(vtk_cell.GetParametricCoords(), (-1, 3))
        affine = np.column_stack([expected, np.ones(len(nodes))])
        np.testing.assert_allclose(affine @ np.linalg.lstsq(affine, nodes)[0], nodes, atol=1e-12)


@pytest.mark.parametrize(("degree", "side"), [(1, 1.0), (3, 1e-9)])
def test_a_periodic_mesh_is_unfolded(shared_path, cube, field, cell, degree, side):
    def wave(x):
        return np.cos(2 * np.pi * x / side + 1).sum(axis=0)

    mesh = cube(cell, 3, side, periodic=True)
    dimension = mesh.topology.dim
    grid = written(shared_path, field(mesh, degree, wave, variant="equispaced"))
    np.testing.assert_allclose(grid["c"], wave(grid.points.T), atol=1e-12)
    assert grid.n_points == (3 * degree + 1) ** dimension
    assert grid.n_cells == mesh.topology.index_map(dimension).size_global
    grid.points /= side
    sizes = grid.compute_cell_sizes()[("Length", "Area", "Volume")[dimension - 1]]
    np.testing.assert_allclose(sizes, 1 / grid.n_cells, rtol=1e-5)


@pytest.mark.parametrize("n", [1, 4], ids=["empty rank", "ghost cells"])
def test_a_curved_surface_stays_curved_under_a_linear_field(shared_path, patch, field, n):
    u = field(patch(lambda s, t: (s, t, s * s - t * t), n), 1, lambda x: x[0] + 2 * x[1])
    grid = written(shared_path, u)
    x, values = inside_cells(grid, "c")
    np.testing.assert_allclose([x[2], values], [x[0] ** 2 - x[1] ** 2, x[0] + 2 * x[1]], atol=1e-13)
    assert (grid.n_cells, grid.n_points) == (n * n, (2 * n + 1) ** 2)


def test_times_and_names(shared_path, cube, field):
    u, times = field(cube(), 1), [0.0, 1e-12, 0.1 + 0.2]
    names = ['a<b & "c"', "μ é", "x > 'y' &amp;", "Points"]
    results = Results(shared_path, dict.fromkeys(names, u), ["t"], resume=False, overwrite=False)
    for t in times:
        u.x.array[:] = t
        results.add_frame(np.float64(t))
    reader = pyvista.get_reader(shared_path / "fields.pvd")
    assert reader.time_values == times
    for t in times:
        reader.set_active_time_value(t)
        grid = reader.read()[0]
        assert grid.point_data.keys() == names
        assert (grid[names[0]] == t).all()


def test_to_pyvista_gathers_on_rank_0(cube, field):
    u = field(cube("triangle", 4), 3, lambda x: x[0] ** 3 + x[1])
    u.x.array[u.function_space.dofmap.index_map.size_local :] = np.nan  # Stale ghosts.
    grid = to_pyvista(u)
    assert grid.n_cells == (32 if MPI.COMM_WORLD.rank == 0 else 0)
    if grid.n_cells:
        x, values = inside_cells(grid, "c")
        np.testing.assert_allclose(values, x[0] ** 3 + x[1], atol=1e-13)
