"""How bright each pixel of a picture looks, with all the bits that its file has."""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

# The shares of red, green and blue, from ITU-R BT.601.
_LUMINANCE = np.array([0.299, 0.587, 0.114])
# TIFF's tags.
_BITS, _PHOTOMETRIC, _SAMPLE_FORMAT = 258, 262, 339


def brightness(path: Path) -> np.ndarray:
    """From 0 for black to 1 for white, along x, y, and z for the pages of a TIFF."""
    try:
        with Image.open(path) as image:
            size, pages = image.size, []
            for index in range(getattr(image, "n_frames", 1) if image.format == "TIFF" else 1):
                image.seek(index)
                # A microscope may add a smaller copy.
                if image.size == size or not index:
                    pages.append(_page(image, path)[::-1].T)
    except Image.UnidentifiedImageError:
        raise ValueError("Pillow knows no such picture. Save it as a PNG or a plain TIFF") from None
    except Image.DecompressionBombError:
        raise ValueError("it has more pixels than Pillow allows. Scale it down") from None
    return pages[0] if len(pages) == 1 else np.stack(pages, axis=-1, dtype=np.float32)


def _page(image: Any, path: Path) -> np.ndarray:
    """With rows from the top down. Where it is transparent, it looks white."""
    if image.mode.startswith(("I", "F")):
        return _deep_grey(image)
    raw = _raw_mode(image.tile[0]) if image.tile else ""
    if raw == "LA;16B":
        parts = _decoded(path, image.tell(), "RGBA").astype(float)
        grey, alpha = np.moveaxis(256 * parts[..., ::2] + parts[..., 1::2], -1, 0) / 65535
        return 1 + alpha * (grey - 1)
    if re.fullmatch("RGB[AX]?;16[BLN]", raw):
        # Pillow keeps the high bytes alone. Told the other byte order, it gives the low ones.
        native = {"little": "L", "big": "B"}[sys.byteorder]
        other = raw[:-1] + {"B": "L", "L": "B"}[raw[-1].replace("N", native)]
        high, low = (_decoded(path, image.tell(), x) for x in (raw, other))
        colours = (256.0 * high + low) / 65535
    else:
        colours = np.asarray(ImageOps.exif_transpose(image).convert("RGBA")) / 255
    is_grey = (colours[..., :3] == colours[..., :1]).all(axis=-1)
    grey = np.where(is_grey, colours[..., 0], colours[..., :3] @ _LUMINANCE)
    return grey if colours.shape[-1] == 3 else grey + (1 - colours[..., 3]) * (1 - grey)


def _deep_grey(image: Any) -> np.ndarray:
    """Floats and 32-bit integers have no white, and stay as they are."""
    tags = dict(getattr(image, "tag_v2", {}))
    (bits,), (kind,) = (
        np.ravel(tags.get(*each))[:1] for each in ((_BITS, 16), (_SAMPLE_FORMAT, 1))
    )
    values = np.asarray(ImageOps.exif_transpose(image), float)
    if image.mode == "F" or bits > 16:
        return values
    values = (values + (kind == 2) * 2 ** (bits - 1)) / (2**bits - 1)
    return 1 - values if tags.get(_PHOTOMETRIC) == 0 else values


def _raw_mode(tile: Any) -> str:
    return str(tile[3][0] if isinstance(tile[3], tuple) else tile[3])


def _decoded(path: Path, page: int, raw: str) -> np.ndarray:
    """The page, with its bytes taken to be in the layout that Pillow calls `raw`."""

    def retold(tile: Any) -> Any:
        arguments = (raw, *tile[3][1:]) if isinstance(tile[3], tuple) else raw
        return getattr(type(tile), "_make", tuple)([*tile[:3], arguments])

    with Image.open(path) as image:
        image.seek(page)
        image.tile = list(map(retold, image.tile))
        return np.asarray(ImageOps.exif_transpose(image))
