from mpi4py import MPI

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh import measures
from mesh.samples import ABAQUS, GMSH_22, GMSH_41, TEXTS, XDMF

from fem_eop.mesh import read_mesh

HUGE = 10**13
FALSE_LINK = "$Periodic\n1\n1 2 1\n2\n30 10\n50 40\n$EndPeriodic\n"
IN_HDF5 = XDMF.replace('"XML">0 0 1 0 2 0 0 1 1 1 2 1', '"HDF">gone.h5:/x')
# Nodes 7 and 8 both claim the middle of the edge from 2 to 3.
TWO_MIDDLES = """*Node
1,0,0\n2,2,0\n3,0,2\n4,2,2\n5,1,0\n6,0,1\n7,1,1\n8,1,1\n9,2,1\n10,1,2
*Element, type=CPS6
1, 1,2,3, 5,7,6
2, 2,4,3, 9,10,8
"""
BAD_FILES = [
    ("a.inp", TWO_MIDDLES, ValueError, "disagree on the nodes"),
    ("a.msh", None, FileNotFoundError, "no such file"),
    ("a.msh", "", ValueError, "empty"),
    ("a.docx", "text", ValueError, "extension"),
    ("a.geo", "Point(1) = {0, 0, 0};", ValueError, "Mesh it first"),
    ("a.msh", "<html>Not found</html>", ValueError, "no Gmsh mesh"),
    ("a.msh", GMSH_22[:-30], ValueError, "cut short"),
    ("a.msh", GMSH_41.replace("4.1 0", "4 0"), ValueError, "format 4.0"),
    ("a.msh", GMSH_22.replace("$Nodes\n7", f"$Nodes\n{HUGE}"), ValueError, "less than its counts"),
    ("a.msh", GMSH_41.replace("4 5 1 5", f"{HUGE} 5 1 5"), ValueError, "less than its counts"),
    ("a.msh", GMSH_22.replace("$Elements\n4", "$Elements\n3"), ValueError, "more than its counts"),
    ("a.msh", GMSH_22.replace("0.5", "0,5"), ValueError, "'0,5' where a number"),
    ("a.msh", GMSH_22.replace("20 50 40", "20 51 40"), ValueError, "node 51"),
    ("a.msh", GMSH_22.replace("30 2 0", "30 nan 0"), ValueError, "NaN"),
    ("a.msh", GMSH_22.replace("30 2 0", "30 1.5 0.5"), ValueError, "is flat"),
    ("a.msh", GMSH_22.replace("30 2 0", "30 1 0.8"), ValueError, "overlaps"),
    ("a.msh", GMSH_22 + FALSE_LINK, ValueError, "periodic=False"),
    ("a.inp", ABAQUS.replace("DC2D3", "C3D6"), ValueError, "type 'C3D6'"),
    ("a.inp", ABAQUS + "*Ngen\n1, 3\n", ValueError, "flat file"),
    ("a.mphtxt", "# Created by COMSOL", ValueError, "COMSOL. Export .* NASTRAN"),
    ("a.mesh", "MFEM mesh v1.0\n", ValueError, "from MFEM"),
    ("a.e.4.0", "CDF", ValueError, "epu"),
    ("a.med", "text", ValueError, "no HDF5"),
    ("a.xml.gz", "text", ValueError, "no gzip"),
    ("a.unv", "    -1\n  2411\n1 1 1 11\n0 0", ValueError, "never ends"),
    ("a.inp", ABAQUS.replace("\n2, 3\n", f"\n2, {HUGE}\n"), ValueError, "far beyond"),
    ("a.inp", "*Include, input=a.inp", ValueError, "include one another"),
    ("a.inp", ABAQUS.partition("3, 2, 6, 5")[0], ValueError, "END PART"),
    ("a.inp", ABAQUS.replace("NSET=upper", "SYSTEM=C"), ValueError, "Cartesian"),
    ("a.inp", ABAQUS + "*Element, type=T2D2\n1, 1, 2\n", ValueError, "outside its parts"),
    ("a.msh", GMSH_22 + "$Elements\n0\n$EndElements\n", ValueError, "several .Elements"),
    ("a.msh", GMSH_22.replace("Nodes", "ParametricNodes"), ValueError, "parametric"),
    ("a.msh", "$NOD\n0\n$ENDNOD\n", ValueError, "format 1"),
    ("a.msh", "(2 2)\n(13 (3 1 1 3 2)(\n1 2 1 0\n))\n", ValueError, "Fluent"),
    ("a.node", "0 3 0 0\n", FileNotFoundError, "a.ele is missing"),
    ("a.vol", "mesh3d\ndimension\n3\n", ValueError, "endmesh"),
    ("a.xdmf", XDMF.replace('"XY"', '"X_Y"'), ValueError, "type XY or XYZ"),
    ("a.xdmf", XDMF[:500], ValueError, "cut short"),
    ("a.xdmf", XDMF.replace('"6 2"', f'"{HUGE} 2"'), ValueError, "claims"),
    ("a.xdmf", IN_HDF5, FileNotFoundError, "gone.h5 is missing"),
    ("a.stl", "solid a\nfacet normal 0 0 1\n", ValueError, "endsolid"),
    ("a.vtu", "<VTKFile", ValueError, "damaged"),
    ("a.mesh", f"MeshVersionFormatted 2\nDimension 2\nVertices\n{HUGE}\n", ValueError, "claims"),
]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "text", "error", "cause"), BAD_FILES, ids=[case[-1] for case in BAD_FILES]
)
def test_the_error_names_the_file_and_the_cause(shared_path, name, text, error, cause):
    if text is not None and MPI.COMM_WORLD.rank == 0:
        (shared_path / name).write_text(text, encoding="utf-8")
    with pytest.raises(error, match=f"{name}: .*{cause}"):
        read_mesh(shared_path / name)


def test_a_reader_that_loops_for_ever_is_stopped(tmp_path):
    (tmp_path / "a.off").write_text("OFF\n")
    with pytest.raises(ValueError, match="cut short"):
        read_mesh(tmp_path / "a.off")


def test_bad_arguments(tmp_path):
    with pytest.raises(IsADirectoryError, match="folder"):
        read_mesh(tmp_path)
    with pytest.raises(TypeError, match="`path`"):
        read_mesh(None)
    with pytest.raises(TypeError, match="`comm`"):
        read_mesh("a.msh", comm=None)
    with pytest.raises(TypeError, match="make_periodic"):
        read_mesh("a.msh", periodic=(True, False))


@pytest.fixture(scope="module")
def sound_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    points = np.array([(0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0)], dtype=float)
    tags = {"gmsh:physical": [[1, 1]], "gmsh:geometrical": [[1, 1]]}
    plate = meshio.Mesh(points, [("triangle", [(0, 1, 2), (0, 2, 3)])], cell_data=tags)
    meshio.write(folder / "binary22.msh", plate, "gmsh22", binary=True)
    meshio.write(folder / "binary41.msh", meshio.Mesh(points, plate.cells), "gmsh", binary=True)
    for name, text in TEXTS.items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [*TEXTS, "binary22.msh", "binary41.msh"])
@settings(max_examples=60)
@given(random=st.randoms(use_true_random=True))
def test_damage_gives_a_mesh_or_an_error(sound_files, name, random):
    sound = (sound_files / name).read_bytes()
    at, is_cut = random.randrange(len(sound)), random.random() < 0.3
    patch = random.choice([b"", b"-", b"9", b"\n", b"9" * 12, random.randbytes(4)])
    path = sound_files / f"damaged {name}"
    path.write_bytes(sound[:at] if is_cut else sound[:at] + patch + sound[at + (len(patch) or 5) :])
    try:
        mesh = read_mesh(path).mesh
    except ValueError as error:
        assert path.name in str(error)
    else:
        if is_cut:
            assert measures.volume(mesh) == pytest.approx(2)
