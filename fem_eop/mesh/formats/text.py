"""Text as editors on any system save it."""

import codecs
import re
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np

from fem_eop import _sizes
from fem_eop._parallel import warn_here

_BLANK = re.compile(rb"\s")
# Binary data need have no NUL byte. Legacy VTK, PLY and VTK's XML say that they have such data.
_BINARY = re.compile(
    rb"(?i)\s*# vtk.*\n.*\n\s*binary|ply\s+(comment.*\n)*format\s+binary"
    rb"|(?s:.{0,999}?<VTKFile.*?)<AppendedData[^>]*raw"
)
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def as_plain_text(data: bytes) -> bytes | None:
    """The text without a byte-order mark or wide characters, and with "\\n" ending each line.

    Returns None for binary data. Bytes of a legacy code page stay as they are.
    """
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            data = data.decode(encoding).encode()
            break
    if b"\0" in data or _BINARY.match(data):
        return None
    data = data.removeprefix(codecs.BOM_UTF8).replace("\N{NO-BREAK SPACE}".encode(), b" ")
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def require_text(data: bytes) -> bytes:
    text = as_plain_text(data)
    if text is None:
        raise ValueError(
            "it has NUL bytes where text belongs. It is damaged, or is UTF-16 with no byte-order "
            "mark; save it as UTF-8"
        )
    return text


def parse_xml(data: bytes) -> ElementTree.Element:
    text = require_text(data)
    try:
        # Editors save as UTF-8 without changing the declaration, so that counts only otherwise.
        source: str | bytes = text.decode().lstrip()
    except UnicodeDecodeError:
        source = text.lstrip()
    try:
        return ElementTree.fromstring(source)
    except ElementTree.ParseError as error:
        raise ValueError(
            f"its XML is cut short, damaged or not in the encoding that it declares ({error})"
        ) from None


def padded_name(field: bytes) -> str:
    """A name in a field of fixed width, which ends at a NUL or is filled with blanks."""
    return decode_name(field.partition(b"\0")[0].strip())


def decode_name(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        guess = name.decode("cp1252", errors="replace")
        warn_here(f"A name in the mesh file is not UTF-8. It was read as Windows-1252: {guess!r}.")
        return guess


def parse_numbers(text: bytes) -> np.ndarray:
    """The numbers between white space, with Fortran's 1.0D+00 among the spellings."""
    # A word takes many times the memory of its number, so only a few exist at once.
    cuts = [0]
    while blank := _BLANK.search(text, cuts[-1] + _sizes.TEXT_BYTES):
        cuts.append(blank.start())
    return np.concatenate([_parsed(text[a:b]) for a, b in pairwise([*cuts, len(text)])])


def _parsed(text: bytes) -> np.ndarray:
    words = iter(text.replace(b"D", b"E").replace(b"d", b"e").split())
    try:
        return np.fromiter(map(float, words), dtype=float)
    except ValueError:
        unread = len(list(words))
        shown = text.split()[-1 - unread][:40].decode(errors="replace")
        raise ValueError(f"it has {shown!r} where a number such as -1.5e3 belongs") from None


def whole(numbers: np.ndarray) -> np.ndarray:
    """The numbers as integers, which they must be."""
    if numbers.dtype.kind == "f":
        wrong = ~(np.abs(numbers) < 2**53) | (numbers != np.rint(numbers))
        if wrong.any():
            raise ValueError(f"it has {numbers[wrong][0]} where a count or an index belongs")
    return numbers.astype(np.int64)
