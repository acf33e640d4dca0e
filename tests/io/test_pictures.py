import subprocess
import sys
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image

from fem_eop.io import animate, plot_field, plot_history, to_pyvista
from fem_eop.io.pieces import cut
from fem_eop.io.results import Results

parallel = pytest.mark.parallel
ON_ROOT = MPI.COMM_WORLD.rank == 0


def quadratic(x):
    return x[0] ** 2 + x[1] ** 2 + x[2] ** 2


def area(pieces):
    a, b, c = pieces.points[pieces.corners.T]
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


@pytest.fixture
def folder(shared_path, cube, field):
    u = field(cube(), 1)
    columns = ["t", "dt", "energy", "modified_energy"]
    results = Results(shared_path / "out", {"c": u}, columns, resume=False, overwrite=False)
    for t in range(3):
        u.x.array[:] = t
        results.add_row([t, 1, 5 - t, 4 - t])
        results.add_frame(t)
    return shared_path / "out"


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_pieces_follow_the_field_and_cover_what_is_seen(cube, field, cell, degree):
    def polynomial(x):
        return (1e9 * (x[0] - 0.7 * x[1] + 0.4 * x[2])) ** degree

    mesh = cube(cell, 2, 1e-9)
    pieces = cut(to_pyvista(field(mesh, degree, polynomial)), "c")
    np.testing.assert_allclose(pieces.values, polynomial(pieces.points.T), atol=1e-6)
    if mesh.topology.dim > 1:
        assert area(pieces) * 1e18 == pytest.approx(1 if mesh.topology.dim == 2 else 6)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_an_isosurface_is_an_eighth_of_a_sphere(cube, field, cell):
    u = field(cube(cell, 4, 1e-9), 3, lambda x: quadratic(1e9 * x))
    assert area(cut(to_pyvista(u), "c", 0.64)) * 1e18 == pytest.approx(np.pi * 0.32, rel=0.02)


@parallel
def test_colours_show_the_values_between_the_nodes(cube, field):
    u = field(cube("triangle", 1), 2, quadratic)
    figure = plot_field(u, clim=(0, 2), cmap="magma")
    assert (figure is not None) == ON_ROOT
    if ON_ROOT:
        figure.canvas.draw()
        pixels = np.asarray(figure.canvas.buffer_rgba())[::-1] / 255
        for x, y in [(0.2, 0.7), (0.9, 0.3)]:
            column, row = figure.axes[0].transData.transform((x, y)).astype(int)
            expected = colormaps["magma"]((x * x + y * y) / 2)
            np.testing.assert_allclose(pixels[row, column], expected, atol=0.02)


@parallel
@pytest.mark.parametrize(
    ("shape", "level"),
    [("interval", None), ("surface", None), ("hexahedron", None), ("tetrahedron", 0.5)],
)
def test_every_kind_of_mesh_gives_a_picture(shared_path, cube, patch, field, shape, level):
    mesh = patch(lambda s, t: (s, t, s * t), 3) if shape == "surface" else cube(shape)
    plot_field(field(mesh, 2, quadratic, r"$\oops$"), str(shared_path / "c.png"), isosurface=level)
    with Image.open(shared_path / "c.png") as image:
        coloured = np.ptp(np.asarray(image.convert("RGB")), axis=2) > 30
    assert coloured.mean() > (0.003 if shape == "interval" else 0.03)


@parallel
def test_history_from_an_object_a_folder_or_a_table(folder):
    history = SimpleNamespace(t=np.arange(3), energy=[5, 4, 3], modified_energy=[4, 3, 2])
    records = [SimpleNamespace(t=t, energy=5 - t, modified_energy=4 - t) for t in range(3)]
    for source in (history, records, folder, str(folder / "history.csv")):
        figure = plot_history(source)
        if ON_ROOT:
            curves = [line.get_xydata().tolist() for line in figure.axes[0].lines]
            assert curves == [[[0, 5], [1, 4], [2, 3]], [[0, 4], [1, 3], [2, 2]]]


@parallel
def test_an_animation_keeps_one_colour_scale(folder):
    animate(folder, folder / "c.gif", fps=5)
    with Image.open(folder / "c.gif") as gif:
        assert (gif.n_frames, gif.info["duration"]) == (3, 200)
        for frame in range(3):
            gif.seek(frame)
            colour = gif.convert("RGB").getpixel((gif.width // 2, gif.height // 2))
            expected = colormaps["viridis"](frame / 2, bytes=True)[:3]
            np.testing.assert_allclose(colour, expected, atol=6)


@parallel
def test_a_file_is_replaced_only_when_asked(folder, cube, field):
    u, path = field(cube(), 1), folder / "c.png"
    plot_history(folder, path)
    first = path.read_bytes()
    for draw in (plot_field, u), (plot_history, folder), (animate, folder):
        with pytest.raises(FileExistsError, match="overwrite=True"):
            draw[0](draw[1], path)
    assert path.read_bytes() == first
    plot_field(u, path, overwrite=True)
    assert path.read_bytes() != first


@parallel
def test_bad_arguments(folder, cube, field):
    flat, solid = field(cube(), 1, quadratic), field(cube("hexahedron"), 1, quadratic)
    for call, error, reason in [
        (lambda: plot_field(flat.x.array), TypeError, "Function"),
        (lambda: plot_field([flat]), TypeError, "one at a time"),
        (lambda: plot_field(flat, clim=(0, None)), TypeError, "clim"),
        (lambda: plot_field(solid, view=30), ValueError, "view"),
        (lambda: plot_field(flat, isosurface=9), ValueError, "volume"),
        (lambda: animate(folder, folder / "c.gif", fps="8"), TypeError, "fps"),
        (lambda: animate(folder, folder / "c.gif", name=flat), TypeError, "name"),
        (lambda: plot_field(flat, folder), ValueError, "suffix"),
        (lambda: plot_field(flat, clim=(1, 0)), ValueError, "clim"),
        (lambda: plot_field(flat, isosurface=0.5), ValueError, "volume"),
        (lambda: plot_field(solid, isosurface=4), ValueError, "to 3"),
        (lambda: plot_history(3), TypeError, "history"),
        (lambda: plot_history(folder / "frames"), FileNotFoundError, "no history"),
        (lambda: animate(folder, folder / "c.mp4"), ValueError, "GIF"),
        (lambda: animate(folder, folder / "c.gif", name="d"), ValueError, r"only \['c'\]"),
        (lambda: animate(folder / "frames", folder / "c.gif"), FileNotFoundError, "no frames"),
    ]:
        with pytest.raises(error, match=reason):
            call()


def test_output_loads_no_graphics_and_pictures_no_opengl(tmp_path):
    source = """
import sys
from pathlib import Path
from fem_eop.io import plot_field
from fem_eop.io.results import Results
from fem_eop.mesh import box
from dolfinx import fem

u = fem.Function(fem.functionspace(box((0, 0, 0), (1, 1, 1), (2, 2, 2)), ("Lagrange", 2)))
Results("out", {"u": u}, ["t"], resume=False, overwrite=False).add_frame(0)
assert not {"matplotlib", "pyvista", "vtkmodules"} & set(sys.modules)
plot_field(u, "u.png")
plot_field(u, "level.png", isosurface=0.5)
if (maps := Path("/proc/self/maps")).exists():
    assert not any(name in maps.read_text() for name in ("libGL", "libEGL", "libOSMesa"))
"""
    subprocess.run([sys.executable, "-c", source], cwd=tmp_path, check=True, timeout=120)
