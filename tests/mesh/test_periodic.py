import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import mesh as dmesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import CellType
from hypothesis import given
from hypothesis import strategies as st
from mesh import measures

from fem_eop.mesh import box, make_periodic

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def unit_mesh(cell_type, cells, comm=COMM):
    """DOLFINx's own meshes, which share no code with `box`."""
    if cell_type == CellType.interval:
        return dmesh.create_unit_interval(comm, cells[0])
    if dmesh.cell_dim(cell_type) == 2:
        return dmesh.create_unit_square(comm, *cells[:2], cell_type)
    return dmesh.create_unit_cube(comm, *cells, cell_type)


@pytest.mark.parallel(long=True)
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize(
    "name", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
@given(cells=st.tuples(st.integers(2, 4), st.integers(1, 4), st.integers(1, 3)))
def test_any_box_becomes_a_torus(name, cells):
    mesh = make_periodic(unit_mesh(CellType[name], cells))
    assert measures.euler_characteristic(mesh) == 0
    assert len(measures.boundary_midpoints(mesh)) == 0
    assert measures.volume(mesh) == pytest.approx(1)
    assert measures.gluing_error(mesh, measures.waves) < 1e-12


@pytest.mark.parametrize("cells", [2, 5])
def test_tags_survive_gluing_and_refinement(cells):
    mesh = unit_mesh(CellType.tetrahedron, (cells, 2, 2))

    def tags(dim, markers):
        found = [dmesh.locate_entities(mesh, dim, marker) for marker in markers]
        values = np.repeat(np.arange(1, len(found) + 1, dtype=np.int32), list(map(len, found)))
        order = np.argsort(np.concatenate(found))
        return dmesh.meshtags(mesh, dim, np.concatenate(found)[order], values[order])

    sides = tags(2, [lambda x: x[0] < 0.01, lambda x: x[0] > 0.99, lambda x: x[2] > 0.99])
    names = {"low": (3, 1), "left": (2, 1), "right": (2, 2), "top": (2, 3)}
    groups = {name: PhysicalGroup(*group) for name, group in names.items()}
    data = MeshData(mesh, tags(3, [lambda x: x[1] < 0.51]), sides, None, None, groups)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        glued = make_periodic(data, (True, False, False))

    split = 2 if cells == 2 else 1
    assert COMM.allreduce(sum("refined" in str(each.message) for each in caught)) == split - 1
    assert measures.volume(glued.mesh, glued.cell_tags.find(1)) == pytest.approx(0.5)
    top = measures.group_midpoints(glued, "top")
    assert len(top) == 4 * cells * split**2 and np.allclose(top[:, 2], 1)
    for name in ("left", "right"):
        seam = measures.group_midpoints(glued, name)
        assert len(seam) == 8 * split**2 and np.allclose(np.abs(seam[:, 0] - 0.5), 0.5)
    assert data.physical_groups["right"].tag == 2


def test_seam_values_do_not_depend_on_the_ranks():
    def ramp(comm):
        mesh = make_periodic(unit_mesh(CellType.triangle, (9, 8), comm))
        assert measures.owned(mesh, 2) >= 144 // comm.size or comm.size > 2
        return measures.by_cell(measures.interpolated(mesh, 3, lambda x: x[0] + 10 * x[1]))

    np.testing.assert_allclose(ramp(COMM), ramp(MPI.COMM_SELF), atol=1e-12)


def test_the_lower_side_of_a_seam_counts():
    mesh = make_periodic(unit_mesh(CellType.triangle, (5, 4)), (True, False))
    assert measures.by_cell(measures.interpolated(mesh, 2, lambda x: x[0])).max() < 0.95


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_parallelogram_is_glued_by_shifts(unit):
    mesh = unit_mesh(CellType.quadrilateral, (4, 3))
    mesh.geometry.x[:, 0] += 0.4 * mesh.geometry.x[:, 1]
    mesh.geometry.x[:] *= unit
    with pytest.raises(ValueError, match=r"no flat side at x = 0.*`shifts`"):
        make_periodic(mesh)
    glued = make_periodic(mesh, shifts=unit * np.array([(1, 0), (0.4, 1)]))
    assert measures.count(glued, 0) == 12

    def sheared_waves(x):
        return measures.waves([(x[0] - 0.4 * x[1]) / unit, x[1] / unit, x[2]])

    assert measures.gluing_error(glued, sheared_waves) < 1e-12


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_a_hexagon_is_glued_by_three_shifts():
    angles = np.arange(6) * np.pi / 3
    x = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    cells = np.array([(i, (i + 1) % 6, 6) for i in range(6)])
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    mesh = dmesh.create_mesh(MPI.COMM_SELF, cells, element, x)
    glued = make_periodic(mesh, shifts=x[:3] + x[1:4])
    assert measures.euler_characteristic(glued) == len(measures.boundary_midpoints(glued)) == 0
    assert measures.volume(glued) == pytest.approx(1.5 * 3**0.5)


@pytest.mark.parametrize("how", [dict(periodic=(True, False)), dict(shifts=[(1, 0)])])
def test_sides_that_match_only_in_part_are_refused(how):
    mesh = unit_mesh(CellType.triangle, (4, 4))
    x = mesh.geometry.x
    x[np.isclose(x[:, 0], 1) & np.isclose(x[:, 1], 0.25), 1] = 0.3
    with pytest.raises(ValueError, match=r"do not match.*no partner"):
        make_periodic(mesh, **how)


@pytest.mark.parametrize("name", ["triangle", "hexahedron"])
def test_a_shift_along_a_side_is_refused(name):
    mesh = unit_mesh(CellType[name], (8, 2, 2))
    with pytest.raises(ValueError, match="over itself"):
        make_periodic(mesh, shifts=[0.75 * np.eye(mesh.geometry.dim)[0]])


def test_a_submesh_is_glued_alike_on_any_ranks():
    def ramp(comm):
        whole = unit_mesh(CellType.triangle, (8, 6), comm)
        half = dmesh.create_submesh(whole, 2, dmesh.locate_entities(whole, 2, lambda x: x[0] < 0.6))
        mesh = make_periodic(MeshData(half[0], *[None] * 5)).mesh
        assert measures.euler_characteristic(mesh) == len(measures.boundary_midpoints(mesh)) == 0
        return np.sort(
            measures.by_cell(measures.interpolated(mesh, 1, lambda x: x[0] + 9 * x[1])), 1
        )

    np.testing.assert_allclose(ramp(COMM), ramp(MPI.COMM_SELF), atol=1e-12)


def test_a_flat_mesh_in_space_has_no_third_period():
    cube = unit_mesh(CellType.hexahedron, (3, 3, 1))
    base = dmesh.create_submesh(cube, 2, dmesh.locate_entities(cube, 2, lambda x: x[2] < 0.1))[0]
    with pytest.raises(ValueError, match="no extent in z"):
        make_periodic(base)
    assert measures.count(make_periodic(base, (True, True, False)), 0) == 9


def test_a_part_of_a_glued_mesh_is_glued_without_cracks_between_ranks():
    strip = make_periodic(dmesh.create_unit_square(COMM, 16, 16), (True, False))
    cells = np.arange(strip.topology.index_map(2).size_local, dtype=np.int32)
    inner = cells[abs(dmesh.compute_midpoints(strip, 2, cells)[:, 0] - 0.5) < 6 / 16]
    part = dmesh.create_submesh(strip, 2, inner)[0]
    assert measures.count(make_periodic(part, (False, True)), 0) == 13 * 16


def test_bad_arguments():
    square = box((0, 0), (1, 1), (4, 4))
    with pytest.raises(ValueError, match="periodic already"):
        make_periodic(box((0, 0), (1, 1), (4, 4), periodic=(True, False)), (False, True))
    with pytest.raises(ValueError, match="takes no boundary facet"):
        make_periodic(square, shifts=[(1.1, 0)])
    with pytest.raises(ValueError, match="2 components"):
        make_periodic(square, shifts=[(1, 0, 0)])
    with pytest.raises(ValueError, match="not both"):
        make_periodic(square, (True, False), shifts=[(1, 0)])
    with pytest.raises(TypeError, match="Mesh or MeshData"):
        make_periodic("square.msh")
