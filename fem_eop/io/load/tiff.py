"""The pages and channels of a TIFF, which tifffile decodes and names."""

import logging
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TiffFileError

from fem_eop._parallel import warn_here
from fem_eop.io.load import pixels

_COLOURS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.PALETTE: 3,
}
# Values of the tag Compression.
_FAX = (2, 3, 4)
_DAMAGE = (ArithmeticError, LookupError, RuntimeError, TiffFileError, ValueError, struct.error)
# tifffile logs these faults, and goes on with the pages that it has, or with zeros.
_LOSS = re.compile(
    "invalid (page )?offset|corrupted tag list|failed to read|truncated|Missing data"
)


def brightness(path: Path, page: int | None, channel: int | None) -> np.ndarray:
    """As `pixels.brightness`. The pages of a stack go along z."""
    with path.open("rb") as stream:
        parts = _parts(stream)
        if any(values is None for *_, values in parts):
            return pixels.brightness(path, page, channel)
        pages = [(x[0], each) for x in parts for each in _pages(*x[1:], page, channel)]
        sample = None if "C" in parts[0][1] else channel
        chosen = pixels.picked(pages, page, "page")
        return pixels.stacked([_looks(tags, values, sample) for tags, values in chosen])


def _parts(stream: Any) -> list[tuple[Any, str, Any]]:
    """The tags, the letters of the axes, and the values of each series of pages."""
    faults: list[logging.LogRecord] = []
    note: Any = faults.append
    tifffile.logger().addFilter(note)
    try:
        file = tifffile.TiffFile(stream)
        parts: Any = list(file.pages) if file.series[0].kind == "generic" else file.series
        # A microscope may add a smaller copy.
        size = max(_size(part.keyframe) for part in parts)
        found = [(x.keyframe, x.axes, _decoded(x)) for x in parts if _size(x.keyframe) == size]
        if lost := [text for each in faults if _LOSS.search(text := each.getMessage())]:
            raise ValueError(lost[0])
    except _DAMAGE as error:
        raise ValueError(f"it is cut short or damaged ({error}). Save it again") from None
    finally:
        tifffile.logger().removeFilter(note)
    return found


def _size(tags: Any) -> tuple[int, int]:
    return tags.imagewidth, tags.imagelength


def _decoded(part: Any) -> np.ndarray | None:
    """None for faxes and for colours such as CMYK, which are left to Pillow."""
    tags = part.keyframe
    if tags.photometric not in _COLOURS or tags.compression in _FAX:
        return None
    return part.asarray()


def _pages(axes: str, values: Any, page: int | None, channel: int | None) -> np.ndarray:
    """With an index for the page, any further ones, the row, the column and the sample."""
    if "C" in axes and channel is not None:
        (values,) = pixels.picked(np.moveaxis(values, axes.index("C"), 0), channel, "channel")
        axes = axes.replace("C", "")
    if "S" not in axes:
        values, axes = values[..., None], axes + "S"
    outer = re.sub("[YXS]", "", axes)
    if "C" in outer and len(outer) > 1:
        raise ValueError(f"it has {values.shape[axes.index('C')]} channels. Pick one with channel=")
    if outer in ("C", "T") and page is None:
        # Many a tomogram is saved so.
        what, word = {"C": ("channels", "channel"), "T": ("times", "page")}[outer]
        warn_here(f"The TIFF's {what} are taken for slices along z. To pick one, give {word}=.")
    values = np.moveaxis(values, [axes.index(axis) for axis in "YXS"], [-3, -2, -1])
    return values if outer else values[None]


def _looks(tags: Any, samples: np.ndarray, channel: int | None) -> np.ndarray:
    """Floats and integers of over 16 bits have no white, and stay as they are."""
    if samples.dtype.kind not in "biuf":
        raise ValueError("its numbers are complex. Save their real part")
    bits = tags.bitspersample if isinstance(tags.bitspersample, int) else 8
    count, extra = _COLOURS[tags.photometric], tags.extrasamples
    values = samples.astype(float)
    if tags.photometric == PHOTOMETRIC.PALETTE:
        colours = (tags.colormap.T >> 8)[samples[..., 0].astype(int)]
        values = np.concatenate([colours, values[..., 1:]], axis=-1) / 255
    elif samples.dtype.kind != "f" and bits <= 16:
        values = (values + (samples.dtype.kind == "i") * 2 ** (bits - 1)) / (2**bits - 1)
        if tags.photometric == PHOTOMETRIC.MINISWHITE:
            values[..., 0] = 1 - values[..., 0]
    has_alpha = values.shape[-1] == count + 1 and extra != (EXTRASAMPLE.UNSPECIFIED,)
    if channel is not None:
        grey = pixels.grey(values, channel)
    elif count == 1 and values.shape[-1] > 1 and not has_alpha:
        raise ValueError(f"it has {values.shape[-1]} channels. Pick one with channel=")
    elif extra == (EXTRASAMPLE.ASSOCALPHA,):
        grey = pixels.grey(values[..., :count], None) + 1 - values[..., count]
    else:
        grey = pixels.grey(values[..., : count + has_alpha], None)
    turn = tags.tags.valueof("Orientation", 1)
    grey = grey.swapaxes(-1, -2) if turn in (5, 6, 7, 8) else grey
    grey = grey[..., :: -1 if turn in (3, 4, 7, 8) else 1, :: -1 if turn in (2, 3, 6, 7) else 1]
    # Half the memory for a tomogram, where that loses none of its bits.
    return grey.astype(np.result_type(samples, np.float32))
