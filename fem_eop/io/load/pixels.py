"""How bright each pixel of a picture looks, with all the bits that its file has."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from fem_eop._parallel import warn_here

# The shares of red, green and blue, from ITU-R BT.601.
_LUMINANCE = np.array([0.299, 0.587, 0.114])
# Pillow keeps the high bytes of these PNGs alone. Told the other byte order, it gives the low ones.
_DEEP_COLOURS = ("RGB;16B", "RGBA;16B")


def brightness(path: Path, page: int | None, channel: int | None) -> np.ndarray:
    """From 0 for black to 1 for white, along x, y, and z for the pages of a TIFF."""
    try:
        with Image.open(path) as image:
            size, pages = image.size, list[np.ndarray]()
            # A camera's further pictures are previews.
            count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
            if count > 1 and page is None and image.format != "TIFF":
                warn_here(f"{path} has {count} frames, and the first was taken. Give page=.")
                page = 0
            for index in picked(range(count), page, "page"):
                image.seek(index)
                # A microscope may add a smaller copy.
                if image.size == size or not pages:
                    pages.append(grey(_channels(image, path), channel))
    except Image.UnidentifiedImageError:
        raise ValueError("Pillow knows no such picture. Save it as a PNG or a plain TIFF") from None
    except Image.DecompressionBombError:
        raise ValueError("it has more pixels than Pillow allows. Scale it down") from None
    return stacked(pages)


def picked(items: Any, index: int | None, word: str) -> Any:
    """All of them, or a list of the one that the user chose."""
    if index is not None and not -len(items) <= index < len(items):
        raise ValueError(f"it has no {word} {index}. Give one from 0 to {len(items) - 1}")
    return items if index is None else [items[index]]


def stacked(pages: list[np.ndarray]) -> np.ndarray:
    """From rows that go down, to indices along x, y and z."""
    return (pages[0] if len(pages) == 1 else np.stack(pages))[..., ::-1, :].T


def grey(values: np.ndarray, channel: int | None) -> np.ndarray:
    """From grey or RGB along the last axis, and perhaps alpha. What is transparent looks white."""
    if channel is not None:
        return picked(np.moveaxis(values, -1, 0), channel, "channel")[0]
    shade = values[..., 0]
    if values.shape[-1] > 2:
        is_grey = (values[..., :3] == values[..., :1]).all(axis=-1)
        shade = np.where(is_grey, shade, values[..., :3] @ _LUMINANCE)
    return shade if values.shape[-1] % 2 else shade + (1 - values[..., -1]) * (1 - shade)


def _channels(image: Any, path: Path) -> np.ndarray:
    """With rows from the top down. Floats have no white, and stay as they are."""
    raw = image.tile[0][3] if image.format == "PNG" and image.tile else ""
    if raw == "LA;16B":
        parts = _decoded(path, image.tell(), "RGBA")
        return (256.0 * parts[..., ::2] + parts[..., 1::2]) / 65535
    if raw in _DEEP_COLOURS:
        high, low = (_decoded(path, image.tell(), x) for x in (raw, raw[:-1] + "L"))
        return (256.0 * high + low) / 65535
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        return np.asarray(image, float)[..., None] / (1 if image.mode == "F" else 65535)
    return np.asarray(image.convert("RGBA")) / 255


def _decoded(path: Path, page: int, raw: str) -> np.ndarray:
    """The page, with its bytes taken to be in the layout that Pillow calls `raw`."""
    with Image.open(path) as image:
        image.seek(page)
        # A plain tuple in Pillow 10, and a named one later.
        tile: Any = getattr(type(image.tile[0]), "_make", tuple)
        image.tile = [tile([*each[:3], raw]) for each in image.tile]
        return np.asarray(ImageOps.exif_transpose(image))
