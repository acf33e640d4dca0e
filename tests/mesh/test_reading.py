import codecs
import gzip
import warnings
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as dmesh
from mesh import measures, samples

from fem_eop.mesh import read_mesh

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]
COMM = MPI.COMM_WORLD
MESHES = Path(__file__).parents[2] / "meshes"
RESAVED = {
    "as is": str.encode,
    "Windows": lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "spaced": lambda text: ("\n " + text.replace("\n", " \t\n\n  ")).rstrip().encode(),
}


def written(path, data):
    if COMM.rank == 0:
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(data.encode() if isinstance(data, str) else data)
    return path


def warnings_and_data(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = read_mesh(path)
    messages = [str(each.message) for each in caught if each.filename == __file__]
    return COMM.allreduce(messages), data


@pytest.mark.parametrize("resaved", RESAVED)
@pytest.mark.parametrize("name", samples.TEXTS)
def test_text_formats_however_they_were_saved(shared_path, name, resaved):
    path = shared_path / "mes données" / name.upper()
    data = read_mesh(written(path, RESAVED[resaved](samples.TEXTS[name])))
    mesh = data.mesh
    assert (mesh.geometry.dim, measures.count(mesh, 0), measures.count(mesh, 2)) == (2, 6, 4)
    assert measures.volume(mesh) == pytest.approx(2)
    assert set(data.physical_groups) == {"square", "pair", "côté gauche"}
    np.testing.assert_allclose(measures.group_midpoints(data, "square").mean(0), (0.5, 0.5, 0))
    np.testing.assert_allclose(measures.group_midpoints(data, "pair").mean(0), (1.5, 0.5, 0))
    np.testing.assert_allclose(measures.group_midpoints(data, "côté gauche"), [(0, 0.5, 0)])
    assert len(measures.midpoints(mesh, 1, data.facet_tags.indices)) == 1


def test_a_guessed_code_page_is_reported(shared_path):
    path = written(shared_path / "a.msh", samples.GMSH_22.encode("cp1252"))
    (message,), data = warnings_and_data(path)
    assert "Windows-1252" in message and "côté gauche" in data.physical_groups


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {}),
        ("a.MESH", dict(file_format="medit")),
        ("a.xdmf", {}),
        ("a.msh", dict(file_format="gmsh22", binary=True)),
    ],
)
def test_files_from_meshio(shared_path, name, options):
    points = 1e-9 * np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (5, 5, 5), (1, 1, 1)])
    cells = [("tetra", [(0, 1, 2, 3), (1, 2, 3, 5)]), ("triangle", [(2, 1, 0)])]
    tags = {"gmsh:physical": [[7, 8], [9]], "gmsh:geometrical": [[1, 1], [1]]}
    if COMM.rank == 0:
        meshio.write(shared_path / name, meshio.Mesh(points, cells, cell_data=tags), **options)
    data = read_mesh(str(shared_path / name))
    assert measures.count(data.mesh, 0) == 5
    assert measures.volume(data.mesh, data.cell_tags.find(8)) / 1e-27 == pytest.approx(1 / 3)
    base = measures.midpoints(data.mesh, 2, data.facet_tags.find(9))
    np.testing.assert_allclose(base / 1e-9, [(1 / 3, 1 / 3, 0)])


@pytest.mark.parametrize("binary", [False, True])
def test_an_stl_surface_stays_a_surface(shared_path, binary):
    points = np.vstack([np.eye(3), -np.eye(3)])
    faces = [(i, j, k) for i in (0, 3) for j in (1, 4) for k in (2, 5)]
    path = shared_path / "octahedron.STL"
    if COMM.rank == 0:
        meshio.write(path, meshio.Mesh(points, [("triangle", faces)]), binary=binary)
        if not binary:
            path.write_bytes(RESAVED["Windows"](path.read_text()))
    data = read_mesh(path)
    assert (data.mesh.geometry.dim, measures.euler_characteristic(data.mesh)) == (3, 2)
    assert measures.volume(data.mesh) == pytest.approx(4 * 3**0.5)
    assert (data.cell_tags, data.facet_tags, data.physical_groups) == (None, None, {})


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("name", ["quadrilateral", "tetrahedron", "hexahedron"])
def test_xdmf_from_dolfinx(shared_path, name, encoding):
    cell_type = dmesh.CellType[name]
    dim, comm = dmesh.cell_dim(cell_type), MPI.COMM_SELF
    create = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    mesh = create(comm, *[2] * dim, cell_type)
    right = dmesh.locate_entities_boundary(mesh, dim - 1, lambda x: x[0] > 0.99)
    low = dmesh.locate_entities(mesh, dim, lambda x: x[1] < 0.51)
    if COMM.rank == 0:
        with io.XDMFFile(comm, shared_path / "a.xdmf", "w", io.XDMFFile.Encoding[encoding]) as file:
            file.write_mesh(mesh)
            for tags in (
                dmesh.meshtags(mesh, dim - 1, right, 4),
                dmesh.meshtags(mesh, dim, low, 0),
            ):
                tags.name = f"tags {tags.dim}"
                file.write_meshtags(tags, mesh.geometry)
    data = read_mesh(shared_path / "a.xdmf")
    assert measures.volume(data.mesh) == pytest.approx(1)
    assert measures.volume(data.mesh, data.cell_tags.find(0)) == pytest.approx(0.5)
    found = measures.midpoints(data.mesh, dim - 1, data.facet_tags.find(4))
    np.testing.assert_allclose(found, measures.midpoints(mesh, dim - 1, right))


def test_overlapping_groups_keep_the_smaller_and_warn(shared_path):
    text = samples.ABAQUS + "*Elset, elset=all\nsquare, pair\n*Elset, elset=twin\n2, 3\n"
    (message,), data = warnings_and_data(written(shared_path / "a.inp", text))
    assert "['all'] overlap" in message
    assert data.physical_groups["twin"] == data.physical_groups["pair"]
    assert measures.count(data.mesh, 2) == 4 and len(measures.group_midpoints(data, "pair")) == 2


def test_unmerged_nodes_are_reported(shared_path):
    text = samples.GMSH_22.replace("99 7 7 7", "99 1 1 0.5").replace("10 20 50 40", "10 20 99 40")
    (message,), _ = warnings_and_data(written(shared_path / "a.msh", text))
    assert "same point" in message and "(1, 1)" in message


@pytest.mark.parametrize("suffix", [".inp", ".obj"])
@pytest.mark.parametrize(
    ("last", "trace"),
    [
        ([], None),
        ([24], "missing at (2.66667, 2.33333)"),
        ([4, 5, 16, 17], "missing at (3, 1)"),
        ([48, 49], "1 of its 36 nodes"),
    ],
)
def test_files_without_an_end_mark_that_look_cut_short(shared_path, suffix, last, trace):
    x = [(i % 6, i // 6) for i in range(36)]
    corners = [i for i in range(30) if i % 6 < 5]
    cells = [c for i in corners for c in ((i + 1, i + 2, i + 8), (i + 1, i + 8, i + 7))]
    cells = [cell for index, cell in enumerate(cells) if index not in last]
    if suffix == ".obj":
        lines = [f"v {a} {b} 0" for a, b in x] + [f"f {a} {b} {c}" for a, b, c in cells]
    else:
        lines = ["*Node", *(f"{i}, {a}, {b}" for i, (a, b) in enumerate(x, 1))]
        lines += ["*Element, type=S3", *(f"{i},{a},{b},{c}" for i, (a, b, c) in enumerate(cells))]
    messages, _ = warnings_and_data(written(shared_path / f"a{suffix}", "\n".join([*lines, ""])))
    assert [trace in message for message in messages] == [True] * bool(trace)


def test_an_abaqus_file_that_ends_within_a_set_is_reported(shared_path):
    text = samples.ABAQUS + "*Elset, elset=cut\n1"
    (message,), _ = warnings_and_data(written(shared_path / "a.inp", text))
    assert "mid-line" in message


def test_an_abaqus_assembly_has_its_own_numbers_and_names(shared_path):
    assembly = """\
*Node
1, 5., 5., 0.
*Elset, elset=pair, instance=plate-1
1
*Elset, elset=_left_S4, internal, instance=plate-1
square
*Surface, type=ELEMENT, name=pair
_left_S4, S4
*End Assembly
*Amplitude, name=ramp, input=ramp.txt
"""
    text = samples.ABAQUS.partition("*Elset, elset=_left")[0] + assembly
    text = text.replace("*End Part", "*Elset, elset=_left_S4, internal\n2\n*End Part")
    data = read_mesh(written(shared_path / "a.inp", text))
    middles = {"pair": 0.5, "square": 0.5, "plate-1.pair": 1.5, "pair (surface)": 0}
    assert set(data.physical_groups) == set(middles)
    for name, x in middles.items():
        np.testing.assert_allclose(measures.group_midpoints(data, name).mean(0), (x, 0.5, 0))


def test_tags_of_a_second_xdmf_mesh_stay_off_the_first(shared_path):
    first, second = (dmesh.create_unit_square(MPI.COMM_SELF, n, n) for n in (3, 2))
    second.name = "second"
    if COMM.rank == 0:
        with io.XDMFFile(MPI.COMM_SELF, shared_path / "a.xdmf", "w") as file:
            for mesh in (first, second):
                file.write_mesh(mesh)
            side = dmesh.locate_entities_boundary(second, 1, lambda x: x[0] < 0.01)
            pointer = "/Xdmf/Domain/Grid[@Name='second']/Geometry"
            file.write_meshtags(dmesh.meshtags(second, 1, side, 5), second.geometry, pointer)
    messages, data = warnings_and_data(shared_path / "a.xdmf")
    assert len(messages) == 2 and all("several meshes" in message for message in messages)
    assert measures.count(data.mesh, 2) == 18 and data.facet_tags is None


def test_xdmf_with_flat_arrays_that_count_from_one(shared_path):
    text = samples.XDMF.replace('"6 2"', '"12"').replace('"2 2"', '"4"')
    text = text.replace('NumberOfElements="2"', 'Dimensions="2" BaseOffset="1"')
    data = read_mesh(written(shared_path / "a.xdmf", text.replace("0 3 2 5", "1 4 3 6")))
    np.testing.assert_allclose(measures.group_midpoints(data, "côté gauche"), [(0, 0.5, 0)])


def test_companion_files_are_found_whatever_the_case_and_line_ends(shared_path):
    windows = RESAVED["Windows"]
    written(shared_path / "A.ELE", "1 4 1\n0 0 1 2 3 7\n")
    nodes = "4 3 0 0\n0 0 0 0\n1 1 0 0\n2 0 1 0\n3 0 0 1\n"
    data = read_mesh(written(shared_path / "A.NODE", windows(nodes)))
    assert measures.volume(data.mesh, data.cell_tags.find(7)) == pytest.approx(1 / 6)

    function = '<dolfin><mesh_function type="uint" size="{}">{}</mesh_function></dolfin>'
    written(
        shared_path / "b_physical_region.xml", function.format(1, '<entity index="0" value="7"/>')
    )
    written(shared_path / "b_facet_region.xml", function.format(3, ""))
    triangle = """<dolfin><mesh celltype="triangle" dim="2"><vertices size="3">
    <vertex index="0" x="0" y="0"/><vertex index="1" x="1" y="0"/><vertex index="2" x="0" y="1"/>
    </vertices><cells size="1"><triangle index="0" v0="0" v1="1" v2="2"/></cells></mesh></dolfin>"""
    (message,), data = warnings_and_data(written(shared_path / "b.xml", windows(triangle)))
    assert "b_facet_region.xml" in message
    assert measures.volume(data.mesh, data.cell_tags.find(7)) == pytest.approx(0.5)


def test_abaqus_includes_are_found_beside_the_file(shared_path):
    written(shared_path / "part one.inp", samples.ABAQUS)
    data = read_mesh(written(shared_path / "job.inp", '*Include, input="part one.inp"\n'))
    assert measures.volume(data.mesh) == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "size", "accuracy", "euler", "groups"),
    [
        ("pfhub_t", 20 * 100 + 100 * 20, 1e-12, 1, "domain boundary"),
        ("pfhub_sphere", 4e4 * np.pi, 1e-6, 2, "north south"),
        ("periodic_hole", 1e4 - 400 * np.pi, 1e-6, -1, "domain hole left right bottom top"),
        ("bracket", 3e4 - 720 * np.pi, 1e-2, -1, "bracket base holes walls"),
    ],
)
def test_the_meshes_of_the_demos(name, size, accuracy, euler, groups):
    data = read_mesh(MESHES / f"{name}.msh")
    assert measures.volume(data.mesh) == pytest.approx(size, rel=accuracy)
    assert measures.euler_characteristic(data.mesh) == euler
    assert set(data.physical_groups) == set(groups.split())
    assert all(len(measures.group_midpoints(data, group)) for group in groups.split())


def test_periodicity_is_honoured_unless_turned_off():
    glued = read_mesh(MESHES / "periodic_hole.msh")
    assert measures.gluing_error(glued.mesh, lambda x: measures.waves(x / 100)) < 1e-9
    hole = measures.group_midpoints(glued, "hole")
    np.testing.assert_allclose(measures.boundary_midpoints(glued.mesh), hole)
    plain = read_mesh(MESHES / "periodic_hole.msh", periodic=False)
    assert len(measures.boundary_midpoints(plain.mesh)) == len(hole) + 4 * 25
    np.testing.assert_allclose(measures.group_midpoints(plain, "right")[:, 0], 100)


def test_abaqus_ignores_blanks_and_takes_short_words(shared_path):
    text = samples.ABAQUS.replace(
        "*Elset, elset=pair, generate\n2, 3", "* El set, el set = pair,\n GEN\n1, 3, 2"
    )
    text = text.replace("elset=square", 'ELS="a, b"').replace("plate-1.SQUARE,", '"plate-1.A, B"')
    text = text.replace("*Surface, type=ELEMENT", "*SURF, TYPE=ELEM").replace(
        "*End Part", "*ENDPART"
    )
    (message,), data = warnings_and_data(written(shared_path / "a.inp", text))
    assert "['pair'] overlap" in message
    np.testing.assert_allclose(measures.group_midpoints(data, "pair"), [(4 / 3, 2 / 3, 0)])
    np.testing.assert_allclose(measures.group_midpoints(data, "a, b").mean(0), (0.5, 0.5, 0))
    np.testing.assert_allclose(measures.group_midpoints(data, "côté gauche"), [(0, 0.5, 0)])


def test_abaqus_instances_are_shifted_and_then_turned(shared_path):
    second = """*Instance, name=B, part=plate
5., 0., 0.
5., 1., 0., 5., 1., 1., 90.
*End Instance
*Elset, elset=inner, internal, instance=B
2
*Surface, name=far
inner, S2
B.1, S4
*End Assembly
"""
    data = read_mesh(
        written(shared_path / "a.inp", samples.ABAQUS.replace("*End Assembly\n", second))
    )
    assert measures.volume(data.mesh) == pytest.approx(4)
    middles = {
        "plate-1.pair": (1.5, 0.5),
        "B.pair": (5.5, 2.5),
        "far": (5.5, 2),
        "côté gauche": (0, 0.5),
    }
    for name, x in middles.items():
        np.testing.assert_allclose(measures.group_midpoints(data, name).mean(0), (*x, 0))


def test_an_abaqus_user_element_has_the_shape_that_its_nodes_give(shared_path):
    text = "*User element, nodes=4, type=U1, coordinates=2\n1, 2\n" + samples.ABAQUS.replace(
        "cpe4r", "U1"
    )
    assert measures.volume(read_mesh(written(shared_path / "a.inp", text)).mesh) == pytest.approx(2)


def test_packed_xml_of_legacy_dolfin_has_its_markers(shared_path):
    text = """<dolfin><mesh celltype="triangle" dim="2"><vertices size="3">
    <vertex index="0" x="0" y="0"/><vertex index="1" x="2" y="0"/><vertex index="2" x="0" y="2"/>
    </vertices><cells size="1"><triangle index="0" v0="2" v1="0" v2="1"/></cells><domains>
    <mesh_value_collection type="uint" dim="1" size="1">
    <value cell_index="0" local_entity="1" value="4"/></mesh_value_collection>
    </domains></mesh></dolfin>"""
    data = read_mesh(written(shared_path / "a.xml.gz", gzip.compress(text.encode())))
    assert measures.midpoints(data.mesh, 1, data.facet_tags.find(4)).tolist() == [[0, 1, 0]]


def test_an_xdmf_polyline_is_a_chain_of_straight_lines(shared_path):
    text = """<Xdmf><Domain><Grid><Topology TopologyType="Polyline" NodesPerElement="3">
    <DataItem Dimensions="1 3">0 1 2</DataItem></Topology><Geometry GeometryType="XY">
    <DataItem Dimensions="3 2">0 0 3 0 3 4</DataItem></Geometry></Grid></Domain></Xdmf>"""
    assert measures.volume(read_mesh(written(shared_path / "a.xdmf", text)).mesh) == pytest.approx(
        7
    )


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.msh", samples.GMSH_22.replace('2 2 "pair"', '2 9 "pair"'), "['pair'] are empty"),
        ("a.msh", samples.GMSH_22.replace("1 10 40", "1 10 30"), "['côté gauche'] are empty"),
        ("a.inp", samples.ABAQUS + "*Elset, elset=none\n77\n", "['none'] have no elements"),
        ("a.xdmf", samples.XDMF.replace(">1 2 2<", ">1 -1 2<"), "negative tags [-1]"),
    ],
    ids=["unused", "astray", "unknown", "negative"],
)
def test_a_group_that_cannot_serve_is_named(shared_path, name, text, words):
    (message,), _ = warnings_and_data(written(shared_path / name, text))
    assert words in message


def test_nastran_in_all_three_layouts_at_once(shared_path):
    text = f"""$ As COMSOL writes it
BEGIN BULK
GRID,1,,0.,0.,0.
GRID    2               2.-3    0.      0.
GRID*   {3:<16}{"":16}{"0.":16}{"3.D-3":16}*A
*A      0.
GRID,4,0,0.,0.,.1-2
CTETRA,1,8,1,2,3,4
CTRIA3  2       5       1       2       3       45.
PSOLID,8,1
ENDDATA
"""
    data = read_mesh(written(shared_path / "a.nas", text))
    assert measures.volume(data.mesh, data.cell_tags.find(8)) / 1e-9 == pytest.approx(1)
    np.testing.assert_allclose(
        measures.midpoints(data.mesh, 2, data.facet_tags.find(5)), [(2e-3 / 3, 1e-3, 0)]
    )


def test_hanging_nodes_are_reported(shared_path):
    nodes = "1,0,0\n2,2,0\n3,0,2\n4,1,1\n5,2,2\n"
    text = f"*Node\n{nodes}*Element, type=S3\n1,1,2,3\n2,2,5,4\n3,4,5,3\n*Step\n"
    (message,), _ = warnings_and_data(written(shared_path / "a.inp", text))
    assert "middle of a neighbour's edge, such as (1, 1)" in message


def test_the_springs_of_an_assembly_are_not_its_cells(shared_path):
    springs = "*Element, type=SPRING1\n1, plate-1.1\n*Elset, elset=wire\n1,\n*End Assembly"
    messages, data = warnings_and_data(
        written(shared_path / "a.inp", samples.ABAQUS.replace("*End Assembly", springs))
    )
    assert "SPRING1" in messages[0] and "['wire'] have no elements" in messages[1]
    assert len(measures.group_midpoints(data, "square")) == 2


def test_med_families_without_names_are_tags(shared_path):
    plate = meshio.Mesh(
        np.float64([(0, 0), (1, 0), (1, 1), (0, 1)]),
        [("triangle", [(0, 1, 2), (0, 2, 3)])],
        cell_data={"cell_tags": [[7, -1]]},
    )
    if COMM.rank == 0:
        meshio.write(shared_path / "a.med", plate)
    data = read_mesh(shared_path / "a.med")
    np.testing.assert_allclose(
        3 * measures.midpoints(data.mesh, 2, data.cell_tags.find(7)), [(2, 1, 0)]
    )
    assert data.physical_groups == {"group_-1": (2, 1)}
