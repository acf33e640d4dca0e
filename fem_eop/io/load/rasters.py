"""Values on a regular grid: pictures, arrays and VTK's image data, interpolated linearly."""

import zlib
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fem_eop._parallel import together, warn
from fem_eop.io.files import opening_bytes
from fem_eop.io.load.interpolation_points import Targets

# How far beyond its last value an image reaches, in spacings: to the end of a pixel, and rounding.
_REACH = 0.51
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def picture_suffixes() -> list[str]:
    from PIL import Image

    return [s for s, kind in Image.registered_extensions().items() if kind not in ("HDF5", "PDF")]


def read(path: Path, page: int | None, channel: int | None) -> np.ndarray:
    """A picture or a .npy file, with the first index along x."""
    from fem_eop.io.load import pixels, tiff

    if path.suffix.lower() == ".npy":
        return _numbers(np.load(path))
    return (tiff if opening_bytes(path, 4) in _TIFF else pixels).brightness(path, page, channel)


def given_array(comm: MPI.Comm, given: Any) -> np.ndarray:
    with together(comm):
        values = _numbers(given)
    if len(set(comm.allgather((values.shape, zlib.crc32(np.ascontiguousarray(values)))))) > 1:
        raise ValueError("load_field needs the same array on all ranks: broadcast it first.")
    return values


def _numbers(given: Any) -> np.ndarray:
    values = np.asarray(given) if isinstance(given, np.ndarray | list | tuple) else np.array(None)
    is_filled = values.size and values.ndim and not np.ma.is_masked(given)
    if values.dtype.kind not in "biuf" or not is_filled:
        raise TypeError(
            "Expected a path, or an array of real numbers with no gaps and an index for each axis; "
            f"got a {type(given).__name__}. Save a picture or a grid, and pass its path."
        )
    return values if values.dtype in (np.float32, np.float64) else values.astype(float)


def filling(values: np.ndarray, targets: Targets, subject: str) -> np.ndarray:
    """The values at the targets, for pixels that fill the mesh's bounding box."""
    if set(values.shape[targets.axes :]) == {1}:
        values = values.reshape(values.shape[: targets.axes])
    if values.ndim != targets.axes:
        raise ValueError(
            f"{subject} is {' × '.join(map(str, values.shape))}, and the mesh lies in "
            f"{targets.axes}D. It needs one index for each axis: a volume takes a stack of "
            "pictures in one TIFF, and a plane one picture. Pick one with page= or channel=, or "
            "slice the array."
        )
    if targets.has_seams_within():
        warn(
            targets.comm,
            f"{subject} fills the bounding box, but this mesh is periodic across other sides than "
            "those of that box. To fill one period, interpolate a periodic function instead.",
        )
    lower, upper = targets.box
    sides = np.where(upper > lower, upper - lower, 1)
    shares = (targets.shared.x[:, : targets.axes] - lower) / sides
    found = _interpolated(values, shares * values.shape - 0.5, targets.periodic_axes())
    return found[targets.shared.cells]


class Image(NamedTuple):
    """Values with places of their own. `placement` takes indices, and a 1, to a position."""

    values: np.ndarray
    placement: np.ndarray
    is_hidden: np.ndarray | None

    @staticmethod
    def of(arrays: dict[str, np.ndarray], values: np.ndarray, on_cells: bool) -> "Image":
        """From VTK's terms. A cell has its value at its centre."""
        extent, placement = arrays["extent"], arrays["placement"].copy()
        spans = extent[:, 1] - extent[:, 0]
        is_centred = on_cells & (spans > 0)
        placement[:3, 3] += placement[:3, :3] @ (extent[:, 0] + is_centred / 2)
        points = arrays["hidden points"].reshape(spans + 1, order="F")
        cells = arrays["hidden cells"].reshape(spans.clip(1), order="F")
        window, is_hidden = tuple(1 + (spans > 0)), None
        # A cell is hidden by any of its points, and a point by all of its cells.
        if on_cells and (points.any() or cells.any()):
            is_hidden = cells | sliding_window_view(points, window).any(axis=(3, 4, 5))
        elif points.any() or cells.any():
            cells = np.pad(cells, [(n - 1, n - 1) for n in window], constant_values=True)
            is_hidden = points | sliding_window_view(cells, window).all(axis=(3, 4, 5))
        return Image(values.reshape(spans + 1 - is_centred, order="F"), placement, is_hidden)

    def at(self, targets: Targets, path: Path) -> np.ndarray:
        """The values at the targets."""
        axes, values = targets.axes, self.values
        spanned = max((k + 1 for k, n in enumerate(values.shape) if n > 1), default=0)
        targets.refuse_dimension(max(axes, spanned), path)
        values, steps = values.reshape(values.shape[:axes]), self.placement[:axes, :axes]
        if not abs(np.linalg.det(steps)) > 0:
            raise ValueError(f"The image in {path} does not lie along the mesh's axes.")
        x, counts = targets.shared.x[:, :axes], np.array(values.shape, float)
        indices = np.linalg.solve(steps, (x - self.placement[:axes, 3]).T).T
        # A periodic code leaves out the last plane, which repeats the first.
        fits = np.isclose(np.abs(steps.diagonal()) * counts, np.ptp(targets.box, axis=0), 1e-6, 0)
        wraps = fits & targets.periodic_axes()
        is_beyond = (indices < -_REACH) | (indices > counts - 1 + _REACH)
        is_outside, weights = (is_beyond & ~wraps).any(axis=1), np.ones(len(x))
        if self.is_hidden is not None:
            is_shown = ~self.is_hidden.reshape(values.shape)
            # The pixel that a point lies in, or halfway between those that reach it.
            nearest = (np.ceil(indices - _REACH) + np.floor(indices + _REACH)) / 2
            is_outside |= _interpolated(is_shown, nearest, wraps) == 0
            values, weights = np.where(is_shown, values, 0), _interpolated(is_shown, indices, wraps)
        targets.refuse_outside(x[is_outside], path)
        return (_interpolated(values, indices, wraps) / weights)[targets.shared.cells]


def _interpolated(values: np.ndarray, indices: np.ndarray, wraps: Any) -> np.ndarray:
    """Beyond the outer values they stay constant, or go on periodically."""
    from scipy.ndimage import map_coordinates

    indices = np.where(wraps, indices, indices.clip(0, np.subtract(values.shape, 1)))
    return map_coordinates(values, indices.T, float, order=1, mode="grid-wrap")
