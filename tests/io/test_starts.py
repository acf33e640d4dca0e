"""Starting fields from frames, other VTK files, pictures and arrays."""

import json
import struct
import zlib

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from dolfinx.io import vtkhdf
from PIL import Image
from problems import largest, owned

import fem_eop as eop
from fem_eop.io.results.folder import Results

pytestmark = pytest.mark.filterwarnings("error:.*fills the bounding box")
COMM = MPI.COMM_WORLD
# Rows from the top down, so it is brightest at the upper right.
GREY = np.array([[0.4, 0.6, 0.8], [0.0, 0.2, 0.4]])


def on_root(action, *given, **keywords):
    if COMM.rank == 0:
        action(*given, **keywords)
    COMM.barrier()


def loaded(source, like, **keywords):
    u = fem.Function(like.function_space, name=like.name)
    eop.load_field(source, u, **keywords)
    return u


def gap(source, expected, **keywords):
    return largest(owned(loaded(source, expected, **keywords)) - owned(expected))


def with_frames(folder, u):
    results = Results(folder, {"c": u}, ["t"], resume=False, overwrite=True)
    results.add_frame(0.0)
    return folder / "frames" / "frame_000000.vtu"


@pytest.mark.parallel
def test_a_frame_comes_back_on_its_own_mesh(shared_path, cube, field, cell):
    u = field(cube(cell, 3, 1e-9, periodic=True), 3 if cell in ("tetrahedron", "hexahedron") else 6)
    eop.add_noise(u, amplitude=1, seed=1)
    assert gap(with_frames(shared_path, u), u) < 1e-12


def test_a_frame_of_curved_cells_comes_back(tmp_path, patch, field):
    u = field(patch(lambda s, t: ((1 + s) * np.cos(t), (1 + s) * np.sin(t), s * t), 3), 3)
    eop.add_noise(u, amplitude=1, seed=1)
    assert gap(with_frames(tmp_path, u), u) < 1e-12


@pytest.mark.filterwarnings("ignore:The mesh has separate nodes")
def test_the_sides_of_a_slit_stay_apart(tmp_path, field):
    nodes = "1,0,0\n2,1,0\n3,0,1\n4,1,0\n5,1,1\n"
    (tmp_path / "a.inp").write_text(f"*Node\n{nodes}*Element, type=S3\n1,1,2,3\n2,4,5,3\n*Step\n")
    u = field(eop.read_mesh(tmp_path / "a.inp").mesh, 2)
    u.x.array[:] = np.arange(len(u.x.array))
    assert gap(with_frames(tmp_path / "out", u), u) < 1e-12


@pytest.mark.parallel
def test_a_series_gives_the_frame_at_a_time(shared_path, cube, field):
    u = field(cube(), 2, lambda x: 1 + 0 * x[0], "c")
    flow = eop.GradientFlow((u**2 / 2 + ufl.grad(u) ** 2) * ufl.dx, u)
    eop.Stepper(flow, 0.1, scheme="bdf1").run(0.3, times=[0.1], output=shared_path)
    other = field(cube("triangle"), 1, lambda x: 1 / 1.1 + 0 * x[0], "other")
    assert gap(shared_path, other, time=np.float32(0.1)) < 1e-7
    assert gap(shared_path / "fields.pvd", u) < 1e-13
    with pytest.raises(ValueError, match=r"no frame at t = 0.25. The nearest is at 0.3"):
        loaded(shared_path / "fields.pvd", u, time=0.25)
    with pytest.raises(ValueError, match="To load 'mu', give a frame's time"):
        loaded(shared_path, u, name="mu")
    with pytest.raises(ValueError, match="has one time"):
        loaded(shared_path / "checkpoint.eop", u, time=0.3)
    with pytest.raises(ValueError, match=r"\['c', 'mu'\], and 'd'"):
        loaded(shared_path / "fields.pvd", u, name="d")
    with pytest.raises(ValueError, match="in 2D, and the mesh in 3D"):
        loaded(shared_path / "fields.pvd", field(cube("hexahedron", 1), 1))


def plane(x):
    return 1 + 2 * x[0] - 3 * x[1]


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["points.vti", "cells.vtk", "mixed.vtu"])
def test_vtk_data_lie_where_the_file_says(shared_path, cube, field, name):
    grid = pyvista.ImageData(dimensions=(6, 5, 1), spacing=(0.4, 0.5, 1), origin=(-0.3, -0.4, 2))
    if name == "mixed.vtu":
        grid = grid.extract_cells(range(7)).triangulate() + grid.extract_cells(range(7, 20))
        grid.clear_data()
    grid["a"] = plane((grid.cell_centers() if "cells" in name else grid).points.astype(float).T)
    on_root(grid.save, shared_path / name)
    assert gap(shared_path / name, field(cube("triangle"), 2, plane)) < 1e-6
    with pytest.raises(ValueError, match="outside the domain"):
        loaded(shared_path / name, field(cube(side=3), 1))


def test_values_on_cells_meet_halfway(tmp_path, cube, field):
    grid = pyvista.ImageData(dimensions=(3, 2, 1), spacing=(0.5, 1, 1)).cast_to_unstructured_grid()
    grid.cell_data["grain"] = [0, 1]
    grid.save(tmp_path / "a.vtu")
    assert gap(tmp_path / "a.vtu", field(cube(n=2), 1, lambda x: x[0])) < 1e-15


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("suffix", "on_cells", "marked", "mask", "flag"),
    [
        (".vtu", False, "point", "vtkValidPointMask", 0),
        (".vts", False, "point", "vtkGhostType", 2),
        (".vtr", True, "cell", "vtkGhostType", 8),
        (".vti", False, "cell", "vtkGhostType", 32),
        (".vti", True, "point", "vtkGhostType", 2),
        (".vti", True, "cell", "vtkGhostType", 32),
        (".vtk", False, "point", "vtkValidPointMask", 0),
    ],
)
def test_what_vtk_hides_is_outside(shared_path, cube, field, suffix, on_cells, marked, mask, flag):
    grid = pyvista.ImageData(dimensions=(5, 5, 1), spacing=(0.5, 0.5, 1))
    if suffix in (".vtu", ".vts", ".vtr"):
        kind = {".vtu": "unstructured", ".vts": "structured", ".vtr": "rectilinear"}[suffix]
        grid = getattr(grid, f"cast_to_{kind}_grid")()
    inside = {
        kind: x.points.max(axis=1) <= 1
        for kind, x in (("point", grid), ("cell", grid.cell_centers()))
    }
    grid["c"] = np.where(inside["cell" if on_cells else "point"], 3.0, -99)
    grid[mask] = np.uint8(np.where(inside[marked], flag == 0, flag))
    on_root(grid.save, path := shared_path / f"a{suffix}")
    assert gap(path, field(cube(side=1.004), 2, lambda x: 3 + 0 * x[0])) < 1e-12
    with pytest.raises(ValueError, match=r"outside the domain.*invalid or hidden"):
        loaded(path, field(cube(side=1.3), 1))


def test_a_disc_that_vtk_resampled_keeps_its_value_up_to_the_rim(tmp_path, field):
    disc = pyvista.Disc(inner=0, outer=1, c_res=40)
    disc["c"] = np.full(disc.n_points, 3.0)
    grid = pyvista.ImageData(
        dimensions=(22, 22, 1), spacing=(0.1, 0.1, 1), origin=(-1.05, -1.05, 0)
    )
    grid.sample(disc).save(tmp_path / "a.vti")
    u = field(eop.box((-0.69, -0.69), (0.69, 0.69), (3, 3)), 2, lambda x: 3 + 0 * x[0])
    assert gap(tmp_path / "a.vti", u) < 1e-6


def in_vtkhdf(path, mesh, times):
    vtkhdf.write_mesh(path, mesh)
    for t in times:
        x = mesh.geometry.x[: mesh.geometry.index_map().size_local]
        vtkhdf.write_point_data(path, mesh, t + plane(x.T), t)


def in_a_list(path, mesh, times):
    grid = pyvista.ImageData(dimensions=(2, 2, 1))
    for t in times:
        grid["c"] = t + plane(grid.points.T)
        on_root(grid.save, path.with_name(f"{t}.vtk"))
    files = [{"name": f"{t}.vtk", "time": t} for t in times]
    on_root(path.write_text, json.dumps({"file-series-version": "1.0", "files": files}))


def test_several_times_in_one_xml_file_are_refused(tmp_path, cube, field):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    grid = pyvista.ImageData(dimensions=(2, 2, 1)).cast_to_unstructured_grid()
    grid["c"], writer = np.zeros(4), vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(tmp_path / "a.vtu"))
    writer.SetNumberOfTimeSteps(2)
    writer.Start()
    for t in (1, 2):
        grid["c"][:] = t
        writer.WriteNextTime(t)
    writer.Stop()
    with pytest.raises(ValueError, match="several times in one XML file"):
        loaded(tmp_path / "a.vtu", field(cube(), 1))


SERIES = {"a.vtk.series": in_a_list, "a.vtkhdf": in_vtkhdf}


@pytest.mark.parallel
@pytest.mark.parametrize("name", SERIES)
def test_any_series_gives_its_last_field_or_that_at_a_time(shared_path, cube, field, name):
    SERIES[name](path := shared_path / name, mesh := cube(), [0.5, 1.5, 4.0])
    assert gap(path, field(mesh, 1, lambda x: 4 + plane(x))) < 1e-12
    assert gap(path, field(mesh, 1, lambda x: 1.5 + plane(x)), time=1.4999999) < 1e-12
    with pytest.raises(ValueError, match=r"no frame at t = 2. The nearest is at 1.5"):
        loaded(path, field(mesh, 1), time=2)


def picture(x):
    """`GREY` on the unit square."""
    return 0.2 * np.clip(3 * x[0] - 0.5, 0, 2) + 0.4 * np.clip(2 * x[1] - 0.5, 0, 1)


def png_16(path, channels):
    def chunk(kind, body):
        return (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )

    rows = b"".join(b"\0" + row.tobytes() for row in np.rint(65535 * channels).astype(">u2"))
    head = struct.pack(">IIBBBBB", 3, 2, 16, {2: 4, 3: 2, 4: 6}[channels.shape[2]], 0, 0, 0)
    path.write_bytes(
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", head)
        + chunk(b"IDAT", zlib.compress(rows))
        + chunk(b"IEND", b"")
    )


def tiff_16(path, channels):
    from vtkmodules.vtkIOImage import vtkTIFFWriter

    image, writer = pyvista.ImageData(dimensions=(3, 2, 1)), vtkTIFFWriter()
    image["a"] = np.rint(65535 * channels[::-1]).astype(np.uint16).reshape(6, -1)
    writer.SetInputData(image)
    writer.SetFileName(str(path))
    writer.Write()


def by_pillow(values, mode=None, **keywords):
    return lambda path: Image.fromarray(values).convert(mode).save(path, **keywords)


BYTES, FINE, ONES = np.uint8(np.rint(255 * GREY)), GREY + 1e-3, np.ones((2, 3))
TURNED = Image.Exif()
TURNED[274] = 6
PICTURES = {
    "8.png": (by_pillow(BYTES), 0, 1),
    "palette.PNG": (by_pillow(BYTES, "P"), 0, 1),
    "turned.png": (by_pillow(np.rot90(BYTES), exif=TURNED), 0, 1),
    "green.tif": (
        by_pillow(np.uint8(BYTES[..., None] * [0, 1, 0]), compression="tiff_lzw"),
        0,
        0.587,
    ),
    "16.png": (by_pillow(np.uint16(np.rint(65535 * FINE))), 1e-3, 1),
    "16.tiff": (by_pillow(np.rint(65535 * FINE).astype(">u2")), 1e-3, 1),
    "float.tif": (by_pillow(np.float32(5 * GREY)), 0, 5),
    "colour 16.png": (lambda path: png_16(path, np.dstack([FINE] * 3)), 1e-3, 1),
    "colour 16.tif": (lambda path: tiff_16(path, np.dstack([FINE] * 3)), 1e-3, 1),
    "clear 16.png": (lambda path: png_16(path, np.dstack([GREY, ONES / 2])), 0.5, 0.5),
}


@pytest.mark.parametrize("name", PICTURES)
def test_a_picture_is_taken_as_it_looks(tmp_path, cube, field, name):
    write, black, contrast = PICTURES[name]
    write(tmp_path / name)
    expected = field(cube("triangle", 5), 2, lambda x: black + contrast * picture(x))
    assert gap(tmp_path / name, expected) < 2e-5


@pytest.mark.parallel
def test_arrays_and_stacks_fill_the_box(shared_path, cube, field):
    assert gap(GREY[::-1].T, field(cube(side=1e-9), 3, lambda x: picture(x / 1e-9))) < 1e-12
    first, second = Image.fromarray(BYTES), Image.fromarray(BYTES + 51)
    on_root(first.save, shared_path / "a.tif", save_all=True, append_images=[second])
    on_root(np.save, shared_path / "a.npy", np.dstack([GREY[::-1].T, GREY[::-1].T + 0.2]))
    u = field(cube("hexahedron"), 2, lambda x: picture(x) + 0.2 * np.clip(2 * x[2] - 0.5, 0, 1))
    assert max(gap(shared_path / "a.tif", u), gap(shared_path / "a.npy", u)) < 1e-7


@pytest.mark.parallel
def test_an_array_goes_on_across_a_periodic_seam(cube, field):
    u = field(
        cube(n=4, periodic=True), 3, lambda x: np.interp(x[0], [0.25, 0.75], [1, 3], period=1)
    )
    assert gap([[1], [3]], u) < 1e-12


@pytest.mark.parallel
def test_a_bad_start_is_named_and_changes_nothing(shared_path, cube, field):
    u = field(cube(), 1)
    on_root((shared_path / "a.png").write_text, "text")
    for name, text in (("a.dat", "1 2"), ("empty", ""), ("a.eop", "text"), ("a.series", "{}")):
        on_root((shared_path / name).write_text, text)
    on_root(pyvista.ImageData(dimensions=(2, 2, 1)).save, shared_path / "a.vti")
    frame = with_frames(shared_path / "out", u)
    on_root(lambda: frame.write_bytes(frame.read_bytes()[:-50]))
    for source, keywords, error, words in [
        (np.ones((2, 2, 3)), {}, ValueError, "2 × 2 × 3, and the mesh lies in 2D"),
        ([[1, np.nan]], {}, ValueError, "NaN"),
        (np.ones((2, 2)), {"time": 1}, ValueError, "leave out name and time"),
        (np.ones((2, 2), complex), {}, TypeError, "real numbers"),
        (u, {}, TypeError, "got a Function"),
        (shared_path / "a.png", {}, ValueError, "no such picture"),
        (shared_path / "b.png", {}, FileNotFoundError, "no file"),
        (frame, {}, ValueError, "truncated"),
        (frame, {"page": 0}, ValueError, "no picture: leave out page"),
        (shared_path / "a.png", {"channel": "red"}, TypeError, "channel must be an integer"),
        (shared_path / "a.vti", {"time": 1}, ValueError, "has one time"),
        (shared_path / "a.dat", {}, ValueError, "is no checkpoint, VTK file, picture"),
        (shared_path / "empty", {}, ValueError, "is no checkpoint, VTK file, picture"),
        (shared_path / "a.eop", {}, ValueError, "not a fem-eop checkpoint. Name one"),
        (shared_path / "a.series", {}, ValueError, "lacks 'files'"),
    ]:
        with pytest.raises(error, match=words):
            eop.load_field(source, u, **keywords)
    assert not u.x.array.any()
    if COMM.size > 1:
        with pytest.raises(ValueError, match="same array on all ranks"):
            eop.load_field([[COMM.rank]], u)
