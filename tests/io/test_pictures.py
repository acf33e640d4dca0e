import subprocess
import sys
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import compute_midpoints, meshtags
from matplotlib import colormaps
from PIL import Image

from fem_eop.io import animate, plot_field, plot_history, to_pyvista
from fem_eop.io.plot.mesh_drawing import UNTAGGED, gather_mesh
from fem_eop.io.plot.pieces import cut
from fem_eop.io.results.folder import Results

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
    pieces = cut(to_pyvista(field(mesh, degree, polynomial)))
    np.testing.assert_allclose(pieces.values, polynomial(pieces.points.T), atol=1e-6)
    if mesh.topology.dim > 1:
        assert area(pieces) * 1e18 == pytest.approx(1 if mesh.topology.dim == 2 else 6)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_an_isosurface_is_an_eighth_of_a_sphere(cube, field, cell):
    u = field(cube(cell, 4, 1e-9), 3, lambda x: quadratic(1e9 * x))
    assert area(cut(to_pyvista(u), 0.64)) * 1e18 == pytest.approx(np.pi * 0.32, rel=0.02)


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
@pytest.mark.parametrize(("chosen", "duration"), [({"fps": None}, 1000), ({}, 120)])
def test_a_short_animation_is_slowed_if_the_rate_is_left_open(folder, chosen, duration):
    animate(folder, folder / "c.gif", **chosen)
    with Image.open(folder / "c.gif") as gif:
        assert gif.info["duration"] == duration


@parallel
def test_a_saved_frame_shows_its_time(folder):
    for source, chosen, title in [
        (folder, {}, "t = 2"),
        (str(folder / "frames/frame_000001.vtu"), {"name": "c"}, "t = 1"),
        (folder / "fields.pvd", {"title": ""}, ""),
    ]:
        if figure := plot_field(source, **chosen):
            assert figure.axes[0].get_title() == title


@pytest.mark.parametrize(
    ("t", "chosen", "scale"),
    [
        (np.r_[0, np.geomspace(0.01, 100)], {"log_time": None}, "log"),
        (np.geomspace(0.01, 100), {}, "linear"),
        (np.arange(1000), {"log_time": True}, "log"),
        (np.arange(1000), {"log_time": None}, "linear"),
        (np.geomspace(1, 50), {"log_time": None}, "linear"),
        (np.r_[-5, np.geomspace(0.01, 100)], {"log_time": None}, "linear"),
        (np.zeros(1), {"log_time": None}, "linear"),
    ],
)
def test_time_is_logarithmic_where_the_steps_grow_over_decades(t, chosen, scale):
    figure = plot_history(SimpleNamespace(t=t, mass=t), name="mass", **chosen)
    assert figure.axes[0].get_xscale() == scale


def test_a_vector_has_an_isosurface_of_its_magnitude(cube):
    grid = to_pyvista(ufl.SpatialCoordinate(cube("hexahedron", 6)))
    assert area(cut(grid, 0.8)) == pytest.approx(np.pi * 0.32, rel=0.02)


def tagged(mesh):
    """The cells on either side of x = ½, and the facets on it and on x = 1."""

    def tags(dim, rule):
        mesh.topology.create_connectivity(dim, top)
        entities = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
        values = rule(compute_midpoints(mesh, dim, entities)[:, 0]).astype(np.int32)
        return meshtags(mesh, dim, entities[values >= 0], values[values >= 0])

    top = mesh.topology.dim
    cells = tags(top, lambda x: x > 0.5)
    facets = tags(top - 1, lambda x: np.select([np.isclose(x, 0.5), np.isclose(x, 1)], [1, 7], -1))
    names = {r"$\oops$": PhysicalGroup(top, 1), "_wall": PhysicalGroup(top - 1, 1)}
    return MeshData(mesh, cells, facets, None, None, names)


@parallel
def test_a_mesh_is_drawn_with_its_tags_and_their_names(shared_path, cube, cell):
    data = tagged(cube(cell, 4))
    _, whole = gather_mesh(data)
    if figure := plot_field(data, shared_path / "mesh.png"):
        legends = [[text.get_text() for text in axes.get_legend().texts] for axes in figure.axes]
        assert legends == [["0", r"1: \$\oops\$"], ["1: _wall", "7"]]
        (cells, cell_tags), (facets, facet_tags) = whole.shapes()
        assert (cells[cell_tags == 0, :, 0] <= 0.5).all() and (
            cells[cell_tags == 1, :, 0] >= 0.5
        ).all()
        assert set(facets[facet_tags == 1, :, 0].flat) == {0.5}
        assert set(facets[facet_tags == 7, :, 0].flat) == {1}
        assert np.isin(facets[facet_tags == UNTAGGED].mean(axis=1), [0, 1]).any(axis=1).all()


@parallel
def test_the_colours_of_a_mesh_are_those_of_its_legend(cube):
    if figure := plot_field(tagged(cube("quadrilateral", 2))):
        figure.canvas.draw()
        pixels = np.asarray(figure.canvas.buffer_rgba())[::-1] / 255
        places = [(0.25, 0.25), (0.75, 0.25)], [(0.5, 0.25), (1, 0.25)]
        for axes, points in zip(figure.axes, places, strict=True):
            columns, rows = axes.transData.transform(points).astype(int).T
            keys = [key.get_facecolor() for key in axes.get_legend().legend_handles]
            np.testing.assert_allclose(pixels[rows, columns], keys, atol=0.02)


@parallel
@pytest.mark.parametrize("periodic", [False, True])
def test_a_bare_volume_shows_its_sides_and_no_border_between_ranks(cube, periodic):
    if figure := plot_field(cube("tetrahedron", 3, 1e-9, periodic=periodic), title="Mine"):
        (axes,) = figure.axes
        assert (len(axes.collections[0].get_paths()), axes.get_title()) == (6 * 18, "Mine")


@parallel
def test_a_rank_may_have_no_cell_of_a_curved_mesh(patch):
    if figure := plot_field(patch(lambda s, t: (s, t + s * s), 1)):
        assert [0.5, 0.25] in figure.axes[0].collections[0].get_paths()[0].vertices.tolist()


def test_a_legend_says_when_it_leaves_groups_out(cube):
    mesh, numbers = cube("quadrilateral", 7), np.arange(49, dtype=np.int32)
    figure = plot_field(MeshData(mesh, meshtags(mesh, 2, numbers, numbers), None, None, None, {}))
    assert "the first 20 of 49" in figure.axes[0].get_legend().get_title().get_text()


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
        (lambda: plot_field(flat, name="c"), ValueError, "saved frame"),
        (lambda: plot_field(flat.function_space.mesh, clim=(0, 1)), ValueError, "no values"),
        (lambda: plot_field(folder / "history.csv"), FileNotFoundError, "load_field"),
        (lambda: plot_field(folder, name="d"), ValueError, r"only \['c'\]"),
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
from fem_eop.io.results.folder import Results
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
