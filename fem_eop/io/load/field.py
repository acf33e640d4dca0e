"""A starting field from a checkpoint, a frame, a picture or an array."""

import numbers
import os
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

from dolfinx import fem

from fem_eop._arguments import real
from fem_eop._parallel import on_root, together, warn
from fem_eop.io.checkpoint.checkpoint import CHECKPOINT_NAME, SavedState
from fem_eop.io.checkpoint.container import is_checkpoint
from fem_eop.io.items import check_field
from fem_eop.io.load import rasters, saved_cells
from fem_eop.io.load.interpolation_points import Targets, loading
from fem_eop.io.results import series
from fem_eop.mesh.formats import vtk

# Times that differ by this share are one, as if written in single precision.
_SAME_TIME = 1e-6
_ONE_TIME = "has one time: leave out time, or name a folder or a series"
# The keywords that each kind of source takes.
_CHOICES = {
    "array": (),
    "picture": ("page", "channel"),
    "VTK file": ("name", "time"),
    "checkpoint": ("name",),
}


def load_field(
    path: Any,
    u: fem.Function,
    *,
    name: str | None = None,
    time: float | None = None,
    page: int | None = None,
    channel: int | None = None,
) -> None:
    """Interpolate a saved field, a picture or an array into `u`, on any mesh and of any degree.

    A picture or an array fills the mesh's bounding box, with its values at the centres of the
    pixels. A picture is taken as it looks, from 0 for black to 1 for white. An array has its first
    index along x. A dof on a periodic seam takes the mean over the cells that share it.
    Interpolation does not conserve mass exactly. Collective.

    Args:
        path: A checkpoint, a results folder, a `.vtu` frame, a `.pvd` series, other VTK data, a
            picture such as a PNG or a stack in a TIFF, a `.npy` file, or an array.
        u: A scalar, continuous Lagrange Function, changed in place.
        name: Which saved field. By default the only one, or else the one named as `u` is.
        time: Which frame of a series or a results folder. By default, the last of a series, and
            the checkpoint of a folder.
        page: Which page of a TIFF or frame of an animation, counted from 0. By default the pages
            of a TIFF make a volume. Of a TIFF with a volume at each time, this picks a time.
        channel: Which channel of a picture, counted from 0, such as 1 for green.

    Raises:
        ValueError: If the mesh of `u` reaches clearly outside the saved one; `u` is unchanged.
    """
    check_field(u)
    if not isinstance(name, str | None):
        raise TypeError(f"name must be a field's name, as text, not a {type(name).__name__}.")
    for word, index in (("page", page), ("channel", channel)):
        if isinstance(index, bool) or not isinstance(index, numbers.Integral | None):
            raise TypeError(f"{word} must be an integer, counted from 0, not {index!r}.")
    time = None if time is None else real("time", time)
    targets = Targets(u.function_space)
    comm, choose = targets.comm, partial(_chosen, name, u.name)
    given = {"name": name, "time": time, "page": page, "channel": channel}
    if not isinstance(path, str | os.PathLike):
        _refuse_choices("An array", "array", given)
        values = rasters.filling(rasters.given_array(comm, path), targets, "The array")
        u.x.array[:] = targets.coefficients(values, "The array")
        return
    path = on_root(comm, partial(_file_of, Path(path).expanduser(), time))
    kind = on_root(comm, partial(_kind_of, path))
    _refuse_choices(f"{path}", kind, given)
    if kind == "VTK file":
        arrays: vtk.Arrays = {}
        with together(comm):
            if comm.rank == 0:
                path, arrays = _frame_at(path, time)
        path = comm.bcast(path)
        values = saved_cells.of_vtk(path, arrays, choose, targets)
    elif kind == "checkpoint":
        saved = SavedState(comm, path)
        _mind_the_frames(saved, name, u.name)
        values = saved_cells.of_checkpoint(saved, choose, targets)
    else:
        with together(comm), loading(path):
            pixels = rasters.read(path, page, channel)
        values = rasters.filling(pixels, targets, f"{path}")
    u.x.array[:] = targets.coefficients(values, path)


def _mind_the_frames(saved: SavedState, name: str | None, own_name: str) -> None:
    """A run's frames have more than its checkpoint: μ, and the user's own `fields`."""
    wanted = own_name if name is None else name
    in_frames = partial(series.names, saved.path.parent)
    if wanted in saved.field_names or wanted not in on_root(saved.comm, in_frames):
        return
    message = f"{saved.path} has only {saved.field_names}. To load {wanted!r}, give a frame's time."
    if name is not None:
        raise ValueError(message)
    warn(saved.comm, message)


def _refuse_choices(subject: str, kind: str, given: dict[str, Any]) -> None:
    unused = {word for word, value in given.items() if value is not None} - {*_CHOICES[kind]}
    if unused & {"page", "channel"}:
        raise ValueError(f"{subject} is no picture: leave out page and channel.")
    if unused and kind == "checkpoint":
        raise ValueError(f"{subject} {_ONE_TIME}.")
    if unused:
        raise ValueError(f"{subject} holds one field at one time: leave out name and time.")


def _file_of(path: Path, time: float | None) -> Path:
    """The one that has the field, or lists the frames."""
    if path.is_dir():
        is_series = time is not None or (
            not (path / CHECKPOINT_NAME).exists() and (path / series.INDEX_NAME).exists()
        )
        path /= series.INDEX_NAME if is_series else CHECKPOINT_NAME
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path} (the working folder is {Path.cwd()}).")
    return path


def _kind_of(path: Path) -> str:
    """A checkpoint may have any name."""
    suffix = path.suffix.lower()
    if is_checkpoint(path) or suffix == ".eop":
        return "checkpoint"
    if suffix in vtk.SUFFIXES:
        return "VTK file"
    if suffix == ".npy":
        return "array"
    if suffix in rasters.picture_suffixes():
        return "picture"
    raise ValueError(
        f"{path} is no checkpoint, VTK file, picture or .npy file. Read it into an array, and "
        "pass that, or save it from ParaView as .vtu."
    )


def _frame_at(path: Path, time: float | None) -> tuple[Path, vtk.Arrays]:
    """A series may list other files, or have its times within."""
    if path.suffix.lower() in vtk.SERIES:
        with loading(path):
            frames = vtk.series(path)
            path, time = vtk.frame_of(frames[_nearest(frames, time)]), None
    if series.is_ours(path):
        series.check_frame(path)
    with loading(path):
        arrays = vtk.arrays_of(path, time)
        if time is not None:
            _nearest(arrays["times"], time)
    return path, arrays


def _nearest(times: Collection[float], time: float | None) -> float:
    if not len(times):
        raise ValueError(f"it {_ONE_TIME}")
    nearest = max(times) if time is None else min(times, key=lambda t: abs(t - time))
    if time is not None and abs(nearest - time) > _SAME_TIME * abs(time):
        raise ValueError(
            f"it has no frame at t = {time:g}. The nearest is at {nearest:.9g}, and its "
            f"{len(times)} frames go from {min(times):g} to {max(times):g}"
        )
    return nearest


def _chosen(name: str | None, own_name: str, names: list[str], path: Path) -> int:
    # A run with a single field has it first in its frames, and then its μ.
    is_single = len(names) == 1 or (names[1:2] == ["mu"] and own_name not in names)
    if name is None and is_single:
        return 0
    wanted = own_name if name is None else name
    if names.count(wanted) != 1:
        raise ValueError(
            f"{path} holds the fields {names}, and {wanted!r} does not pick one of them. "
            "Say which with name=, and give fields different names before saving them."
        )
    return names.index(wanted)
