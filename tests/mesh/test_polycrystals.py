"""What Neper adds to a Gmsh file, and periodic meshes with jagged sides."""

from contextlib import nullcontext
from itertools import permutations, product

from mpi4py import MPI

import numpy as np
import pytest
from mesh import measures
from mesh.test_reading import written
from mesh.writers import gmsh_22

import fem_eop as eop

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


def test_sides_go_before_the_faces_of_grains(shared_path):
    corners = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)])
    edges = [(0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1)]
    elements = [(9, 1, (1, 3, 4, 7, 9, 8)), (9, 2, (2, 3, 4, 6, 9, 10)), (11, 1, range(1, 11))]
    names = "2 1 face1\n2 2 face2\n2 3 x0\n2 4 x1\n3 1 poly1"
    # The nodes in the middle of edges come first.
    sides = "$Fasets\n3\nx0\n1\n3 8 9 7 4 3 1\nx1\n0\nbase\n1\n3 5 6 7 1 2 3\n$EndFasets\n"
    text = gmsh_22([*corners, *corners[edges].mean(axis=1)], elements, names, sides)
    with (
        pytest.warns(UserWarning, match=r"\['x1'\] are empty")
        if MPI.COMM_WORLD.rank == 0
        else nullcontext()
    ):
        data = eop.read_mesh(written(shared_path / "a.msh", text))
    assert set(data.physical_groups) == {"face2", "x0", "x1", "base", "poly1"}
    for name, place in (("x0", (0, 1, 1)), ("base", (1, 1, 0)), ("face2", (1, 1, 1))):
        np.testing.assert_allclose(3 * measures.group_midpoints(data, name), [place])


def test_in_2d_the_sides_are_sets_of_nodes(shared_path):
    elements = [(1, 1, (1, 4)), (1, 2, (1, 3)), (2, 1, (1, 2, 3)), (2, 2, (1, 3, 4))]
    sets = "$NSets\n3\nx0\n2\n1\n4\nx0body\n0\nx0y0\n1\n1\n$EndNSets\n"
    text = gmsh_22(
        [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)], elements, '1 1 "edge1"\n1 2 "edge2"', sets
    )
    data = eop.read_mesh(written(shared_path / "a.msh", text))
    assert set(data.physical_groups) == {"edge2", "x0"}
    np.testing.assert_allclose(measures.group_midpoints(data, "x0"), [(0, 0.5, 0)])


def jagged(n=4):
    """A unit cube of tetrahedra, with a row at two of its edges moved on by a period."""
    cubes = np.array(list(product(range(n), repeat=3)))
    cubes[(cubes[:, 0] == 0) & (cubes[:, 1] < 2), 0] += n
    cubes[(cubes[:, 2] == 0) & (cubes[:, 1] == 0), 2] += n
    paths = [np.cumsum([(0, 0, 0), *each], axis=0) for each in permutations(np.eye(3, dtype=int))]
    nodes, cells = np.unique(
        (cubes[:, None, None] + paths).reshape(-1, 3), axis=0, return_inverse=True
    )
    _, first, alike = np.unique(nodes % n, axis=0, return_index=True, return_inverse=True)
    pairs = [(k, own) for k, own in enumerate(first[alike]) if k != own]
    rows = "".join(
        f"{a + 1} {b + 1} {' '.join(map(str, (nodes[a] - nodes[b]) // n))}\n" for a, b in pairs
    )
    elements = [(4, 1 + k // 200, x + 1) for k, x in enumerate(cells.reshape(-1, 4))]
    return gmsh_22(
        nodes / n,
        elements,
        "2 1 x0\n3 1 poly1",
        f"$Periodicity\n{len(pairs)}\n{rows}$EndPeriodicity\n",
    )


def test_jagged_sides_are_glued_by_the_file_or_by_three_shifts(shared_path):
    path = written(shared_path / "a.msh", jagged())
    walled = eop.read_mesh(path, periodic=False)
    assert len(measures.boundary_midpoints(walled.mesh)) > 6 * 32
    for data in (eop.read_mesh(path), eop.make_periodic(walled, shifts=np.eye(3))):
        assert measures.count(data.mesh, 0) == 64
        assert not len(measures.boundary_midpoints(data.mesh))
        assert measures.gluing_error(data.mesh, measures.waves) < 1e-9
        assert len(measures.group_midpoints(data, "poly1")) == 200
    with pytest.warns(UserWarning, match="fills the bounding box"):
        eop.load_field(np.ones((2, 2, 2)), measures.interpolated(data.mesh, 1, measures.waves))
