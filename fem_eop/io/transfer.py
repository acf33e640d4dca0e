"""A starting field from a checkpoint, a frame, a picture or an array."""

import os
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any

from dolfinx import fem

from fem_eop._arguments import real
from fem_eop._parallel import on_root, together, warn
from fem_eop.io import elements, rasters, saved_cells, series
from fem_eop.io.checkpoint import CHECKPOINT_NAME, SavedState
from fem_eop.io.container import is_checkpoint
from fem_eop.io.targets import Targets
from fem_eop.mesh.formats import vtk

# Times that differ by this share are one, as if written in single precision.
_SAME_TIME = 1e-6


def load_field(
    path: Any, u: fem.Function, *, name: str | None = None, time: float | None = None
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

    Raises:
        ValueError: If the mesh of `u` reaches clearly outside the saved one; `u` is unchanged.
    """
    elements.check_field(u)
    if not isinstance(name, str | None):
        raise TypeError(f"name must be a field's name, as text, not a {type(name).__name__}.")
    time, targets = None if time is None else real("time", time), Targets(u.function_space)
    comm, choose = targets.comm, partial(_chosen, name, u.name)
    if not isinstance(path, str | os.PathLike):
        _refuse_choices("An array", name, time)
        values = rasters.filling(rasters.given_array(comm, path), targets, "The array")
        u.x.array[:] = targets.coefficients(values)
        return
    path = on_root(comm, partial(_file_at, Path(path).expanduser(), time))
    if on_root(comm, partial(_is_for, path, rasters.suffixes)):
        _refuse_choices(f"{path}", name, time)
        with together(comm):
            pixels = rasters.read(path)
        values = rasters.filling(pixels, targets, f"{path}")
    elif on_root(comm, partial(_is_for, path, lambda: vtk.SUFFIXES)):
        values = saved_cells.of_vtk(path, choose, targets)
    else:
        saved = SavedState(comm, path)
        _mind_the_frames(saved, name, u.name)
        values = saved_cells.of_checkpoint(saved, choose, targets)
    u.x.array[:] = targets.coefficients(values)


def _mind_the_frames(saved: SavedState, name: str | None, own_name: str) -> None:
    """A run's frames have more than its checkpoint: μ, and the user's own `fields`."""
    wanted = own_name if name is None else name
    if wanted in saved.field_names or wanted not in on_root(
        saved.comm, partial(series.names, saved.path.parent)
    ):
        return
    message = f"{saved.path} has only {saved.field_names}. To load {wanted!r}, give a frame's time."
    if name is not None:
        raise ValueError(message)
    warn(saved.comm, message)


def _refuse_choices(subject: str, name: str | None, time: float | None) -> None:
    if name is not None or time is not None:
        raise ValueError(f"{subject} holds one field at one time: leave out name and time.")


def _is_for(path: Path, suffixes: Callable[[], Collection[str]]) -> bool:
    """A checkpoint may have any name."""
    return not is_checkpoint(path) and path.suffix.lower() in suffixes()


def _file_at(path: Path, time: float | None) -> Path:
    """The one that has the field."""
    if path.is_dir():
        is_series = time is not None or (
            not (path / CHECKPOINT_NAME).exists() and (path / series.INDEX_NAME).exists()
        )
        path /= series.INDEX_NAME if is_series else CHECKPOINT_NAME
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path} (the working folder is {Path.cwd()}).")
    if _is_for(path, lambda: [".npz", ".txt", ".csv", ".mat", ".raw", ".h5", ".xdmf", ".e"]):
        raise ValueError(
            f"{path} is no checkpoint, VTK file, picture or .npy file. Read it into an array, and "
            "pass that, or save it from ParaView as .vtu."
        )
    if not _is_for(path, lambda: [".pvd"]):
        if time is not None:
            raise ValueError(f"{path} has one time: leave out time, or name a folder or a .pvd.")
        return path
    try:
        frames = vtk.series(path)
        nearest = max(frames) if time is None else min(frames, key=lambda t: abs(t - time))
        if time is not None and abs(nearest - time) > _SAME_TIME * abs(time):
            raise ValueError(
                f"it has no frame at t = {time:g}. The nearest is at {nearest:.9g}, and its "
                f"{len(frames)} frames go from {min(frames):g} to {max(frames):g}"
            )
        return vtk.frame_of(frames[nearest])
    except (FileNotFoundError, ValueError) as error:
        raise type(error)(f"Cannot load a field from {path}: {error}.") from None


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
