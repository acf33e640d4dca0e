"""Pictures of a field, of the energies and of a whole run.

All are collective: rank 0 draws and writes. The libraries that draw load at the first call.
"""

import io
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_eop._arguments import is_list, real
from fem_eop._parallel import on_root, together
from fem_eop.io import series
from fem_eop.io.columns import columns
from fem_eop.io.files import PathLike, replace_bytes, writing
from fem_eop.io.items import Item
from fem_eop.io.pieces import arrows, cut, outlines, scalar_of, to_pyvista

_VIEW = (25.0, -55.0)


def plot_field(
    u: Any,
    path: PathLike | None = None,
    *,
    title: str | None = None,
    clim: tuple[float, float] | None = None,
    cmap: str = "viridis",
    isosurface: float | None = None,
    view: tuple[float, float] = _VIEW,
    cells: bool = False,
    overwrite: bool = False,
) -> Any:
    """Draw a field: a graph in 1D, colours in 2D and on surfaces, a volume's boundary in 3D.

    Args:
        u: A Function or a UFL expression. A vector or a tensor is drawn by its magnitude, and a
            vector in the plane gets arrows too.
        path: Where to save the picture; its suffix chooses the format, such as PNG or PDF.
        title: Text above the picture, with mathematics between dollar signs as in matplotlib.
        clim: The values at the ends of the colour scale. By default, the range of `u`.
        cmap: The name of a matplotlib colour map.
        isosurface: In a volume, draw the surface on which `u` has this value instead.
        view: Elevation and azimuth of the viewer in 3D, in degrees.
        cells: Draw the cells too, on a line or in a plane.
        overwrite: Replace a file that is already at `path`.

    Returns:
        The matplotlib Figure on rank 0, and None on the others.
    """
    grid = to_pyvista(u)

    def draw() -> Any:
        from fem_eop.io.drawing import draw_field, value_range

        (given,) = grid.point_data.keys()
        name = scalar_of(grid, given)
        limits = value_range(np.asarray(grid.point_data[name]))
        pieces = cut(grid, name, isosurface)
        _check_isosurface(isosurface, name, limits)
        return draw_field(
            pieces,
            name,
            title=title,
            clim=_checked_limits(clim, limits),
            cmap=cmap,
            view=_pair("view", view),
            isosurface=isosurface,
            arrows=arrows(grid, given),
            outlines=outlines(grid) if cells else None,
        )

    return _draw_on_root(Item("The field", u).mesh.comm, draw, path, overwrite)


def plot_history(
    history: Any,
    path: PathLike | None = None,
    *,
    name: str | Sequence[str] | None = None,
    log_time: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Any:
    """Draw the energy and the modified energy against time, or other columns.

    Args:
        history: What `Stepper.run` returns, a list of records, a results folder, or its
            `history.csv`.
        path: Where to save the picture; its suffix chooses the format, such as PNG or PDF.
        name: The column to draw instead, such as one of `observe`, or a list of them.
        log_time: Use a logarithmic axis for time, which leaves out t ≤ 0.
        overwrite: Replace a file that is already at `path`.
        comm: The ranks that make this call.

    Returns:
        The matplotlib Figure on rank 0, and None on the others.
    """

    def draw() -> Any:
        from fem_eop.io.drawing import draw_history

        if name is None:
            t, *energies = columns(history, ["t", "energy", "modified_energy"])
            curves = dict(zip(("energy", "modified energy"), energies, strict=True))
            return draw_history(t, curves, "energy", log_time)
        names: list[Any] = list(name) if is_list(name) else [name]
        if not names or not all(isinstance(each, str) for each in names):
            raise TypeError(f"name must be a column's name, or a list of them, not {name!r}.")
        t, *values = columns(history, ["t", *names])
        label = names[0] if len(names) == 1 else ""
        return draw_history(t, dict(zip(names, values, strict=True)), label, log_time)

    return _draw_on_root(comm, draw, path, overwrite)


def animate(
    folder: PathLike,
    path: PathLike,
    *,
    name: str | None = None,
    fps: float = 8,
    clim: tuple[float, float] | None = None,
    cmap: str = "viridis",
    isosurface: float | None = None,
    view: tuple[float, float] = _VIEW,
    cells: bool = False,
    overwrite: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> None:
    """Make a GIF of the frames in a results folder, all on one colour scale.

    Args:
        folder: The `output` of a run, or its `fields.pvd`.
        path: The GIF to write.
        name: Which field; by default the first.
        fps: Frames a second, at most 50.
        clim: The ends of the colour scale; by default the extremes of all frames.
        cmap: As for `plot_field`.
        isosurface: As for `plot_field`.
        view: As for `plot_field`.
        cells: As for `plot_field`.
        overwrite: Whether to replace a file at `path`.
        comm: The ranks that make this call.
    """

    def write() -> None:
        from PIL import Image

        from fem_eop.io.drawing import draw_field, value_range

        target = _checked_target(path, overwrite)
        if target.suffix.lower() != ".gif":
            raise ValueError(f"animate writes a GIF, so {target} must end in .gif.")
        if name is not None and not isinstance(name, str):
            raise TypeError(f"name must be a field's name, as text, not a {type(name).__name__}.")
        if not 0.01 <= real("fps", fps) <= 50:
            raise ValueError(f"fps must be from 0.01 to 50, which is what a GIF plays; got {fps}.")
        extremes = []
        for _, grid, given in _frames(folder, name):
            shown = scalar_of(grid, given)
            values = np.asarray(grid.point_data[shown])
            finite = values[np.isfinite(values)]
            extremes += [finite.min(initial=np.inf), finite.max(initial=-np.inf)]
        limits = value_range(np.array(extremes))
        _check_isosurface(isosurface, shown, limits)
        images, position = [], None
        for t, grid, given in _frames(folder, name):
            figure: Any = draw_field(
                cut(grid, scalar_of(grid, given), isosurface),
                shown,
                title=f"t = {t:.6g}",
                clim=_checked_limits(clim, limits),
                cmap=cmap,
                view=_pair("view", view),
                isosurface=isosurface,
                arrows=arrows(grid, given),
                outlines=outlines(grid) if cells else None,
            )
            figure.set_dpi(100)
            if position is not None:  # The first frame's layout, or the picture would jitter.
                figure.set_layout_engine("none")
                for axes, place in zip(figure.axes, position, strict=True):
                    axes.set_position(place)
            else:
                # With a fixed aspect, one pass leaves labels beyond the edge.
                figure.get_layout_engine().set(w_pad=0.15)
                figure.draw_without_rendering()
            figure.canvas.draw()
            position = [axes.get_position(original=True) for axes in figure.axes]
            pixels = np.asarray(figure.canvas.buffer_rgba())[..., :3]
            images.append(Image.fromarray(pixels).quantize())
        gif = io.BytesIO()
        images[0].save(
            gif, "GIF", save_all=True, append_images=images[1:], duration=1000 / fps, loop=0
        )
        _save(target, gif)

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


def _checked_limits(
    clim: tuple[float, float] | None, default: tuple[float, float]
) -> tuple[float, float]:
    if clim is None:
        return default
    low, high = _pair("clim", clim)
    if low >= high:
        raise ValueError(f"clim must be two different numbers, the lower first; got {clim}.")
    return low, high


def _check_isosurface(level: float | None, name: str, limits: tuple[float, float]) -> None:
    if level is not None and not limits[0] <= level <= limits[1]:
        raise ValueError(
            f"{name!r} never has the value {level}. "
            f"Choose an isosurface from {limits[0]:.6g} to {limits[1]:.6g}."
        )


def _frames(folder: PathLike, name: str | None) -> Iterator[tuple[float, Any, str]]:
    """The time, the grid and the name of the chosen field, for each frame of a series."""
    import pyvista

    home = Path(folder)
    if home.name == series.INDEX_NAME:
        home = home.parent
    if not (home / series.INDEX_NAME).is_file() or not (times := series.read_times(home)):
        raise FileNotFoundError(f"{folder} holds no frames. Name the output folder of a run.")
    for number, t in enumerate(times):
        path = home / series.frame_name(number)
        series.check_frame(path)
        grid = pyvista.read(path)
        shown = grid.active_scalars_name if name is None else name
        if shown not in grid.point_data:
            raise ValueError(f"{path} has no field {shown!r}, only {grid.point_data.keys()}.")
        yield t, grid, shown
