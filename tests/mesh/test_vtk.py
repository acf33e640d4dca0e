"""Files that VTK and DOLFINx write."""

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from dolfinx import io
from dolfinx.mesh import create_unit_square
from mesh import measures

from fem_eop.mesh import read_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def voxels(z=3):
    grid = pyvista.ImageData(dimensions=(5, 3, z), spacing=(0.5e-9, 1e-9, 1e-9))
    grid.cell_data["grain"] = (grid.cell_centers().points[:, 0] > 1.5e-9).astype(np.uint8)
    return grid


def assert_is_whole(path, dim=3):
    data = read_mesh(path)
    assert measures.count(data.mesh, 0) == 15 * (3 if dim == 3 else 1)
    assert measures.volume(data.mesh, data.cell_tags.find(1)) / 2e-9**dim == pytest.approx(0.25)


@pytest.mark.parametrize(("name", "dim"), [("a.vti", 3), ("a.VTK", 2), ("a.vtm", 3)])
def test_voxels_and_pixels(tmp_path, name, dim):
    grid = voxels(3 if dim == 3 else 1)
    if name == "a.vtm":
        grid = pyvista.MultiBlock([grid.extract_cells(range(5)), grid.extract_cells(range(5, 16))])
    grid.save(tmp_path / name.lower())
    assert_is_whole((tmp_path / name.lower()).rename(tmp_path / name), dim)


def test_pieces_are_joined_and_lz4_is_read(tmp_path):
    from vtkmodules.vtkFiltersParallel import vtkExtractUnstructuredGridPiece
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    pieces, writer = vtkExtractUnstructuredGridPiece(), vtkXMLUnstructuredGridWriter()
    pieces.SetInputData(voxels().cast_to_unstructured_grid())
    writer.SetInputConnection(pieces.GetOutputPort())
    writer.SetNumberOfPieces(3)
    writer.SetGhostLevel(1)
    writer.SetCompressorTypeToLZ4()
    writer.SetFileName(str(path := tmp_path / "a.vtu"))
    writer.Write()
    assert_is_whole(path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="cut short"):
        read_mesh(path)


@pytest.mark.parametrize("name", ["a.vtk", "a.ply"])
def test_binary_data_without_a_0_byte_are_not_taken_for_text(tmp_path, name):
    # The bytes of a line's end and of a no-break space. Node 0 is not used.
    grains = np.uint8([13, 10, 0xC2, 0xA0])
    if name == "a.vtk":
        grid = pyvista.ImageData(dimensions=(3, 3, 1))
        grid.cell_data.set_array(grains, "grain")
        grid.save(tmp_path / name, binary=True)
    else:
        x = np.float32([(9, 9, 9), (1, 1, 1), (2, 1, 1), (1, 2, 1), (2, 2, 1)] * 3) * 1.1234
        head = (
            "ply\nformat binary_little_endian 1.0\nelement vertex 15\nproperty float x\n"
            "property float y\nproperty float z\nelement face 1\n"
            "property list uchar uchar vertex_indices\nend_header\n"
        )
        (tmp_path / name).write_bytes(head.encode() + x.tobytes() + bytes([3, 11, 12, 13]))
    assert b"\0" not in (tmp_path / name).read_bytes()
    data = read_mesh(tmp_path / name)
    if name == "a.vtk":
        assert sorted(data.cell_tags.values) == sorted(grains)
    else:
        assert measures.volume(data.mesh) == pytest.approx(1.1234**2 / 2)


@pytest.mark.parametrize("name", ["a.vts", "a.vtm", "a.vtu"])
def test_the_cells_of_hidden_points_are_left_out(tmp_path, name):
    grid = pyvista.ImageData(dimensions=(4, 2, 1)).cast_to_structured_grid()
    if name == "a.vtu":
        grid = grid.cast_to_unstructured_grid()
        grid["vtkValidPointMask"] = np.int8(np.arange(8) != 3)
    else:
        grid.BlankPoint(3)
    if name == "a.vtm":
        grid = pyvista.MultiBlock(
            [pyvista.ImageData(dimensions=(2, 2, 1), origin=(-1, 0, 0)), grid]
        )
    grid.save(tmp_path / name)
    with pytest.warns(UserWarning, match="1 points as invalid or hidden"):
        mesh = read_mesh(tmp_path / name).mesh
    assert measures.volume(mesh) == pytest.approx(2 + (name == "a.vtm"))
    assert mesh.geometry.x[:, 0].max() == 2


def test_hidden_polygons_and_copies_of_cells_are_left_out(tmp_path):
    data = pyvista.Polygon(n_sides=6, fill=True)
    data = pyvista.PolyData(data.points, faces=[6, *range(6), 3, 0, 1, 2, 3, 0, 2, 4])
    data.cell_data["vtkGhostType"] = np.uint8([32, 1, 0])
    data.save(tmp_path / "a.vtp")
    assert measures.volume(read_mesh(tmp_path / "a.vtp").mesh) == pytest.approx(27**0.5 / 4)


def test_polygons_strips_and_chains(tmp_path):
    points = [
        (0, 0, 0),
        (2, 0, 0),
        (2, 1, 0),
        (1, 1, 0),
        (1, 2, 0),
        (0, 2, 0),
        (3, 0, 0),
        (3, 1, 0),
    ]
    data = pyvista.PolyData(
        np.float64(points), faces=[6, *range(6)], strips=[4, 1, 6, 2, 7], lines=[3, 0, 1, 6]
    )
    data.cell_data["material"] = [5.0, 6.0, 7.0]
    data.save(tmp_path / "a.vtp")
    mesh, cells, facets, *_ = read_mesh(tmp_path / "a.vtp")
    assert [measures.volume(mesh, cells.find(k)) for k in (6, 7)] == pytest.approx([3, 1])
    assert measures.midpoints(mesh, 1, facets.find(5))[:, 0].tolist() == [1, 2.5]


@pytest.mark.parallel
def test_a_series_of_dolfinx_from_any_ranks(shared_path):
    u = measures.interpolated(create_unit_square(MPI.COMM_WORLD, 4, 3), 2, measures.waves)
    with io.VTKFile(MPI.COMM_WORLD, shared_path / "a.pvd", "w") as file:
        file.write_function(u, 0.5)
    MPI.COMM_WORLD.barrier()
    mesh = read_mesh(shared_path / "a.pvd").mesh
    assert (measures.count(mesh, 0), measures.count(mesh, 2)) == (20, 24)


@pytest.mark.parametrize("has_tags", [False, True])
def test_blocks_keep_their_tags_or_become_groups(tmp_path, has_tags):
    body, wall = pyvista.ImageData(dimensions=(3, 2, 1)), pyvista.Line((0, 0, 0), (0, 1, 0))
    body.cell_data["voltage"], wall = [0.0, 0.0], wall.extract_cells([0])
    wall.clear_data()
    if has_tags:
        body.cell_data["grain"] = [1, 2]
    pyvista.MultiBlock({"body": body, "wall": wall}).save(tmp_path / "a.vtm")
    data = read_mesh(tmp_path / "a.vtm")
    assert sorted(data.cell_tags.values) == [1, 1 + has_tags]
    assert has_tags or measures.group_midpoints(data, "wall").tolist() == [[0, 0.5, 0]]
    next(tmp_path.glob("a/*.vtu")).unlink()
    with pytest.raises(FileNotFoundError, match="its piece"):
        read_mesh(tmp_path / "a.vtm")
