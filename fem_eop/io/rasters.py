"""Values on a regular grid: pictures, arrays and VTK's image data, interpolated linearly."""

import zlib
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fem_eop._parallel import anywhere, together, warn
from fem_eop.io.targets import Targets, refuse_dimension, refuse_outside

# How far beyond its last value an image reaches, in spacings: to the end of a pixel, and rounding.
_REACH = 0.51


def suffixes() -> list[str]:
    """Those of the files that `read` takes."""
    from PIL import Image

    return [
        ".npy",
        *(s for s, kind in Image.registered_extensions().items() if kind not in ("HDF5", "PDF")),
    ]


def read(path: Path) -> np.ndarray:
    """With the first index along x."""
    from fem_eop.io.pixels import brightness

    try:
        return _numbers(np.load(path)) if path.suffix.lower() == ".npy" else brightness(path)
    except (EOFError, OSError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"Cannot load a field from {path}: {str(error).rstrip('.')}.") from None


def given_array(comm: MPI.Comm, given: Any) -> np.ndarray:
    with together(comm):
        values = _numbers(given)
    if len(set(comm.allgather((values.shape, zlib.crc32(np.ascontiguousarray(values)))))) > 1:
        raise ValueError("load_field needs the same array on all ranks: broadcast it first.")
    return values


def _numbers(given: Any) -> np.ndarray:
    values = np.asarray(given) if isinstance(given, np.ndarray | list | tuple) else np.array(None)
    if (
        values.dtype.kind not in "biuf"
        or not values.size
        or not values.ndim
        or np.ma.is_masked(given)
    ):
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
            "pictures in one TIFF, and a plane one picture, or one slice of an array."
        )
    if targets.has_seams_within():
        warn(
            targets.comm,
            f"{subject} fills the bounding box, but this mesh is periodic across other sides than "
            "those of that box. To fill one period, interpolate a periodic function instead.",
        )
    lower, upper = targets.box
    shares = (targets.shared.x[:, : targets.axes] - lower) / np.where(
        upper > lower, upper - lower, 1
    )
    return _interpolated(
        values, shares * values.shape - 0.5, targets.periodic_axes(), targets, subject
    )


class Image(NamedTuple):
    """Values with places of their own. `placement` takes indices, and a 1, to a position."""

    values: np.ndarray
    placement: np.ndarray

    @staticmethod
    def of(
        extent: np.ndarray, placement: np.ndarray, values: np.ndarray, on_cells: bool
    ) -> "Image":
        """From VTK's terms. A cell has its value at its centre."""
        spans, placement = extent[:, 1] - extent[:, 0], placement.copy()
        is_centred = on_cells & (spans > 0)
        placement[:3, 3] += placement[:3, :3] @ (extent[:, 0] + is_centred / 2)
        return Image(values.reshape(spans + 1 - is_centred, order="F"), placement)

    def at(self, targets: Targets, path: Path) -> np.ndarray:
        """The values at the targets."""
        axes, values = targets.axes, self.values
        refuse_dimension(
            targets, max([axes, *(k + 1 for k, n in enumerate(values.shape) if n > 1)]), path
        )
        values, steps = values.reshape(values.shape[:axes]), self.placement[:axes, :axes]
        if not abs(np.linalg.det(steps)) > 0:
            raise ValueError(f"The image in {path} does not lie along the mesh's axes.")
        x, counts = targets.shared.x[:, :axes], np.array(values.shape, float)
        indices = np.linalg.solve(steps, (x - self.placement[:axes, 3]).T).T
        # A periodic code leaves out the last plane, which repeats the first.
        fits = np.isclose(np.abs(steps.diagonal()) * counts, np.ptp(targets.box, axis=0), 1e-6, 0)
        wraps = fits & targets.periodic_axes()
        is_beyond = (indices < -_REACH) | (indices > counts - 1 + _REACH)
        refuse_outside(targets, x[(is_beyond & ~wraps).any(axis=1)], path)
        return _interpolated(values, indices, wraps.tolist(), targets, path)


def _interpolated(
    values: np.ndarray, indices: np.ndarray, wraps: list[bool], targets: Targets, subject: object
) -> np.ndarray:
    """Beyond the outer values they stay constant, or go on periodically."""
    from scipy.ndimage import map_coordinates

    indices = np.where(wraps, indices, indices.clip(0, np.subtract(values.shape, 1)))
    found = map_coordinates(values, indices.T, float, order=1, mode="grid-wrap")
    require_finite(targets.comm, found, subject)
    return found[targets.shared.cells]


def require_finite(comm: MPI.Comm, values: np.ndarray, subject: object) -> None:
    if anywhere(comm, not np.isfinite(values).all()):
        raise ValueError(f"{subject} holds NaN or infinity where the mesh lies. Fill those gaps.")
