"""Pictures of a field, of a mesh, of the energies and of a whole run.

All are collective: rank 0 draws and writes. The libraries that draw load at the first call.
"""

import io
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from fem_eop._arguments import is_list, real
from fem_eop._parallel import on_root, together
from fem_eop.io.files import PathLike, replace_bytes, writing
from fem_eop.io.items import Item
from fem_eop.io.plot.columns import columns
from fem_eop.io.plot.pieces import scalar_of, to_pyvista
from fem_eop.io.results import series

_VIEW = (25.0, -55.0)


def plot_field(
    u: Any,
    path: PathLike | None = None,
    *,
    name: str | None = None,
    title: str | None = None,
    clim: tuple[float, float] | None = None,
    cmap: str = "viridis",
    isosurface: float | None = None,
    view: tuple[float, float] = _VIEW,
    cells: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Any:
    """Draw a field: a graph in 1D, colours in 2D and on surfaces, a volume's boundary in 3D.

    Args:
        u: A Function or a UFL expression. A vector or a tensor is drawn by its magnitude, and a
            vector in the plane gets arrows too. Or a saved frame, or a results folder for its last
            frame, drawn with its time. Or a mesh, or what `read_mesh` returns, drawn with its tags.
        path: Where to save the picture; its suffix chooses the format, such as PNG or PDF.
        name: Which field of a saved frame; by default the first.
        title: Text above the picture, with mathematics between dollar signs as in matplotlib.
        clim: The values at the ends of the colour scale. By default, the range of `u`.
        cmap: The name of a matplotlib colour map.
        isosurface: In a volume, draw the surface on which `u` has this value instead.
        view: Elevation and azimuth of the viewer in 3D, in degrees.
        cells: Draw the cells too, on a line or in a plane.
        overwrite: Replace a file that is already at `path`.
        comm: The ranks that make this call, if `u` is a file or a folder.

    Returns:
        The matplotlib Figure on rank 0, and None on the others.
    """
    look = _clim(clim), cmap, _pair("view", view), isosurface, cells
    is_saved = isinstance(u, str | os.PathLike)
    if name is not None and not is_saved:
        raise ValueError("name chooses among the fields of a saved frame: leave it out.")
    if isinstance(u, Mesh | MeshData):
        from fem_eop.io.plot.mesh_drawing import draw_mesh, gather_mesh

        if clim is not None or isosurface is not None:
            raise ValueError("A mesh has no values: leave out clim and isosurface.")
        comm, whole = gather_mesh(u)
        return _draw_on_root(comm, lambda: draw_mesh(whole, title, view), path, overwrite)
    if not is_saved:
        comm, grid = Item("The field", u).mesh.comm, to_pyvista(u)

    def draw() -> Any:
        from fem_eop.io.plot.drawing import draw_field

        shown, time = _read_frame(_frames(u)[-1], name) if is_saved else (grid, "")
        return draw_field(shown, time if title is None else title, _finite_range(shown), *look)

    return _draw_on_root(comm, draw, path, overwrite)


def plot_history(
    history: Any,
    path: PathLike | None = None,
    *,
    name: str | Sequence[str] | None = None,
    log_time: bool | None = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Any:
    """Draw the energy and the modified energy against time, or other columns.

    Args:
        history: What `Stepper.run` returns, a list of records, a results folder, or its
            `history.csv`.
        path: Where to save the picture; its suffix chooses the format, such as PNG or PDF.
        name: The column to draw instead, such as one of `observe`, or a list of them.
        log_time: Use a logarithmic axis for time, which leaves out t ≤ 0. With None, if the
            times span decades and most of them are early.
        overwrite: Replace a file that is already at `path`.
        comm: The ranks that make this call.

    Returns:
        The matplotlib Figure on rank 0, and None on the others.
    """

    def draw() -> Any:
        from fem_eop.io.plot.drawing import draw_history

        wanted = ["energy", "modified_energy"] if name is None else name
        names: list[Any] = list(wanted) if is_list(wanted) else [wanted]
        if not names or not all(isinstance(each, str) for each in names):
            raise TypeError(f"name must be a column's name, or a list of them, not {name!r}.")
        t, *values = columns(history, ["t", *names])
        labels = ["energy", "modified energy"] if name is None else names
        is_log = _suits_log_axis(t) if log_time is None else log_time
        axis = labels[0] if name is None or len(names) == 1 else ""
        return draw_history(t, dict(zip(labels, values, strict=True)), axis, is_log)

    return _draw_on_root(comm, draw, path, overwrite)


def animate(
    folder: PathLike,
    path: PathLike,
    *,
    name: str | None = None,
    fps: float | None = 8,
    clim: tuple[float, float] | None = None,
    cmap: str = "viridis",
    isosurface: float | None = None,
    view: tuple[float, float] = _VIEW,
    cells: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> None:
    """Make a GIF of the frames in a results folder, with their times and one colour scale.

    Args:
        folder: The `output` of a run, or its `fields.pvd`.
        path: The GIF to write.
        name: Which field; by default the first.
        fps: Frames a second, at most 50. With None from 1 to 8, so as to last four seconds.
        clim: The ends of the colour scale; by default the extremes of all frames.
        cmap: As for `plot_field`.
        isosurface: As for `plot_field`.
        view: As for `plot_field`.
        cells: As for `plot_field`.
        overwrite: Whether to replace a file at `path`.
        comm: The ranks that make this call.
    """

    def write() -> None:
        from fem_eop.io.plot.drawing import as_gif, draw_field

        target = _checked_target(path, overwrite)
        if target.suffix.lower() != ".gif":
            raise ValueError(f"animate writes a GIF, so {target} must end in .gif.")
        if fps is not None and not 0.01 <= real("fps", fps) <= 50:
            raise ValueError(f"fps must be from 0.01 to 50, which is what a GIF plays; got {fps}.")
        frames, look = _frames(folder), (_clim(clim), cmap, _pair("view", view), isosurface, cells)
        # Each frame is read twice, so that only one is in memory.
        extremes = np.concatenate([_finite_range(_read_frame(each, name)[0]) for each in frames])
        saved = (_read_frame(each, name) for each in frames)
        figures = (draw_field(grid, time, extremes, *look) for grid, time in saved)
        rate = np.clip(len(frames) / 4, 1, 8) if fps is None else fps
        _save(target, as_gif(figures, rate))

    on_root(comm, write)


def _draw_on_root(
    comm: MPI.Comm, draw: Callable[[], Any], path: PathLike | None, overwrite: bool
) -> Any:
    figure = None
    with together(comm):
        if comm.rank == 0:
            target = None if path is None else _checked_target(path, overwrite)
            figure = draw()
            if target is not None:
                picture = io.BytesIO()
                figure.savefig(picture, format=target.suffix[1:].lower(), bbox_inches="tight")
                _save(target, picture)
    return figure


def _checked_target(path: PathLike, overwrite: bool) -> Path:
    target = Path(path)
    if not target.suffix or (target.exists() and not target.is_file()):
        raise ValueError(f"{target} must name a file, with a suffix that gives its format.")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists. Pass overwrite=True, or choose another name.")
    return target


def _save(target: Path, content: io.BytesIO) -> None:
    with writing(target):
        target.parent.mkdir(parents=True, exist_ok=True)
    replace_bytes(target.resolve(), content.getvalue())


def _pair(name: str, value: Any) -> tuple[float, float]:
    if not is_list(value) or len(value) != 2:
        raise ValueError(f"{name} must be two numbers; got {value!r}.")
    return real(f"Each of {name}", value[0]), real(f"Each of {name}", value[1])


def _clim(clim: Any) -> tuple[float, float] | None:
    limits = None if clim is None else _pair("clim", clim)
    if limits and limits[0] >= limits[1]:
        raise ValueError(f"clim must be two different numbers, the lower first; got {clim}.")
    return limits


def _finite_range(grid: Any) -> np.ndarray:
    values = scalar_of(grid)[1]
    finite = values[np.isfinite(values)]
    return np.array([finite.min(), finite.max()] if len(finite) else [])


def _suits_log_axis(t: np.ndarray) -> bool:
    """Even steps span decades too, but their median is halfway. Growing ones crowd at the left."""
    later = t[t > 0]
    spans_decades = len(later) > 0 and t.min() >= 0 and later.max() >= 100 * later.min()
    return bool(spans_decades and np.median(later) < later.max() / 3)


def _frames(source: PathLike) -> list[Path]:
    """The files of a series, or the one frame that is named."""
    home = Path(source)
    if home.suffix == ".vtu" and series.is_ours(home):
        return [home]
    if home.name == series.INDEX_NAME:
        home = home.parent
    if not (home / series.INDEX_NAME).is_file() or not (times := series.read_times(home)):
        raise FileNotFoundError(
            f"{source} holds no frames. Name the output folder of a run. Read any other file "
            "with load_field or read_mesh, and draw that."
        )
    return [home / series.frame_name(number) for number in range(len(times))]


def _read_frame(path: Path, name: str | None) -> tuple[Any, str]:
    """A grid with the chosen field alone, and its time as a title."""
    import pyvista

    if not isinstance(name, str | None):
        raise TypeError(f"name must be a field's name, as text, not a {type(name).__name__}.")
    series.check_frame(path)
    grid = pyvista.read(path)
    name = grid.active_scalars_name if name is None else name
    if name not in grid.point_data:
        raise ValueError(f"{path} has no field {name!r}, only {grid.point_data.keys()}.")
    for other in set(grid.point_data.keys()) - {name}:
        del grid.point_data[other]
    return grid, f"t = {grid.field_data['TimeValue'][0]:.6g}"
