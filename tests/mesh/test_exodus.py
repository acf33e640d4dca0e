"""Exodus files, against the format's own numbering."""

from contextlib import nullcontext

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from mesh import measures
from mesh.writers import exodus

import fem_eop as eop

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PLATE = [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1)]
BLOCKS = [(0, "côté", "QUAD4", [(1, 2, 5, 4)]), (7, "", "TRI3", [(2, 3, 6), (2, 6, 5)])]
CUBE = np.array(
    [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
)


def read(folder, *given, name="a.e", **keywords):
    if MPI.COMM_WORLD.rank == 0:
        exodus(folder / name, *given, **keywords)
    return eop.read_mesh(folder / name)


def middles(data):
    found = {name: measures.group_midpoints(data, name) for name in data.physical_groups}
    return {name: x.mean(axis=0).round(9).tolist() for name, x in found.items()}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kind", "name"), [("old", "a.GEN"), ("classic", "a.e-s002"), ("hdf5", "a.g")]
)
def test_blocks_and_sets_numbered_0_serve_in_an_energy(shared_path, kind, name):
    sides = [(0, "côté", [(1, 4)]), (3, "right", [(2, 2)]), (5, "", [(1, 2), (3, 3)])]
    data = read(shared_path, PLATE, BLOCKS, sides, [(1, "unused", [1])], kind=kind, name=name)
    assert middles(data) == {"côté": [0.5, 0.5, 0], "côté (1D)": [0, 0.5, 0], "right": [2, 0.5, 0]}
    assert measures.volume(data.mesh, data.cell_tags.find(7)) == pytest.approx(1)
    phi = measures.interpolated(data.mesh, 1, lambda x: 1 + 0 * x[0])
    dx, ds = (
        ufl.Measure(k, data.mesh, subdomain_data=x)
        for k, x in (("dx", data.cell_tags), ("ds", data.facet_tags))
    )
    flow = eop.GradientFlow(ufl.grad(phi) ** 2 * dx + phi**2 * dx(0) + 10 * phi**2 * ds(0), phi)
    assert eop.Stepper(flow, 0.01).run(0.01).energy[0] == pytest.approx(11)
    with pytest.raises(ValueError, match="lie inside the mesh"):
        eop.Stepper(flow, 0.01, observe={"a": phi * ds(5)})


def test_each_side_of_a_solid_is_where_the_format_has_it(tmp_path):
    sides = [(k, f"{k}", [(1, k)]) for k in range(1, 7)]
    found = middles(read(tmp_path, 2 * CUBE, [(1, "", "HEX8", [range(1, 9)])], sides))
    assert list(found.values()) == [
        [1, 0, 1],
        [2, 1, 1],
        [1, 2, 1],
        [0, 1, 1],
        [1, 1, 0],
        [1, 1, 2],
    ]
    found = middles(read(tmp_path, 3 * CUBE, [(1, "", "TETRA", [(1, 2, 4, 5)])], sides[:4]))
    assert list(found.values()) == [[1, 0, 1], [1, 1, 1], [0, 1, 1], [1, 1, 0]]


@pytest.mark.parametrize(
    ("word", "title", "side"),
    [
        ("TRI3", "", 3),
        ("TRI3", "", 1),
        ("TRI", "cubit(a.e)", 3),
        ("TRISHELL3", "", 3),
        ("TRI3", "", 5),
    ],
)
def test_the_edges_of_a_triangle_in_3d_count_from_1_or_from_3(tmp_path, word, title, side):
    is_guessed = word == "TRI3" and side <= 3
    with pytest.warns(UserWarning, match="as MOOSE numbers") if is_guessed else nullcontext():
        data = read(
            tmp_path, 2 * CUBE, [(1, "", word, [(1, 2, 4)])], [(1, "a", [(1, side)])], title=title
        )
    is_first = side == 1 or (word, side) != ("TRI3", side)
    assert middles(data) == {"a": [1, 0, 0] if is_first else [0, 1, 0]}


@pytest.mark.parametrize("word", ["SHELL2", "SHELL", "BEAM2"])
def test_both_sides_of_a_shell_in_2d_are_the_whole_line(tmp_path, word):
    lines, sides = (9, "", word, [(1, 4), (3, 6)]), [(1, "a", [(4, 1)]), (2, "b", [(5, 2)])]
    with pytest.warns(UserWarning, match="overlap"):
        data = read(tmp_path, PLATE, [*BLOCKS, lines], sides)
    assert [middles(data)[name] for name in "ab"] == [[0, 0.5, 0], [2, 0.5, 0]]
    with pytest.warns(UserWarning, match="whole shells|no elements"):
        data = read(tmp_path, PLATE, [(9, "", word, [(1, 2)])], [(1, "a", [(1, 1)])])
    assert data.facet_tags is None


# The vertices between which each further node lies, as the format numbers them.
BETWEEN = {"HEX20": "01 12 23 30 04 15 26 37 45 56 67 74", "TETRA10": "01 12 20 03 13 23"}
BETWEEN["HEX27"] = BETWEEN["HEX20"] + " 06 02 46 07 16 05 27"


@pytest.mark.parametrize("word", BETWEEN)
def test_curved_cells_have_their_nodes_in_place(tmp_path, word):
    corners = CUBE[[0, 1, 3, 4]] if word == "TETRA10" else CUBE
    flat = np.vstack(
        [corners, *(corners[list(map(int, x))].mean(0) for x in BETWEEN[word].split())]
    )
    # A shear, which keeps the volume.
    x = flat + np.outer(0.3 * flat[:, 1] * flat[:, 2] + 0.2 * flat[:, 1] ** 2, (1, 0, 0))
    mesh = read(tmp_path, x, [(1, "", word, [range(1, len(x) + 1)])]).mesh
    assert measures.volume(mesh) == pytest.approx(1 / 6 if word == "TETRA10" else 1)
    found = mesh.geometry.x[mesh.geometry.dofmaps[0][0]]
    reference = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    np.testing.assert_allclose(found[:, 1:], reference[:, 1:], atol=1e-12)


def test_a_bubble_node_is_dropped_and_a_line_has_ends(tmp_path):
    points = [(0, 0), (2, 0), (0, 2), (1, -0.3), (1, 1), (0, 1), (0.7, 0.6)]
    data = read(tmp_path, points, [(1, "", "TRI7", [range(1, 8)])])
    assert measures.volume(data.mesh) == pytest.approx(2.4)
    data = read(
        tmp_path, [(0,), (1,), (3,)], [(1, "", "EDGE2", [(1, 2), (2, 3)])], [(1, "end", [(2, 2)])]
    )
    assert middles(data) == {"end": [3, 0, 0]}


def test_node_sets_stand_in_for_missing_side_sets(tmp_path):
    data = read(tmp_path, PLATE, BLOCKS, nodes=[(4, "top", [4, 5, 6]), (5, "corner", [3])])
    assert middles(data) == {"côté": [0.5, 0.5, 0], "top": [1, 1, 0], "corner": [2, 0, 0]}
    assert data.physical_groups["top"] == (1, 4)


def test_a_block_of_beams_gives_way_to_a_side_set_and_an_empty_set_is_named(tmp_path):
    blocks, sides = [*BLOCKS, (3, "", "BAR2", [(2, 5)])], [(3, "left", [(1, 4)]), (4, "none", [])]
    with pytest.warns(UserWarning, match=r"\['none'\] have no elements"):
        data = read(tmp_path, PLATE, blocks, sides)
    assert data.physical_groups["left"].tag == 3
    assert middles(data)["group_3"] == [1, 0.5, 0]


@pytest.mark.parametrize("kind", ["classic", "hdf5"])
def test_only_a_file_that_is_cut_short_is_called_so(tmp_path, kind):
    whole = exodus(tmp_path / "a.e", PLATE, BLOCKS, kind=kind).read_bytes()
    for size in range(5, len(whole) - 4, len(whole) // 20):
        (tmp_path / "a.e").write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cut short"):
            eop.read_mesh(tmp_path / "a.e")
    with pytest.raises(ValueError, match=r"type WEDGE6\. Mesh it with"):
        read(tmp_path, CUBE, [(1, "", "WEDGE6", [(1, 2, 4, 5, 6, 8)])], kind=kind)
