"""The checkpoint's container: a JSON header and checksummed arrays, shared out by rows.

docs/formats.md describes the bytes.
"""

import json
import struct
import zlib
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_eop import _sizes
from fem_eop._parallel import on_root, together
from fem_eop.io.files import Piece, as_bytes, opening_bytes, write_atomically, writing

MAGIC = b"fem-eop checkpoint\r\n"
FORMAT = 1
_PREAMBLE = struct.Struct(f"<{len(MAGIC)}sIQI")  # Magic, format, header's length, its CRC-32.
_TYPES = ("<f8", "<i8")
_ITEM_BYTES = 8


def is_checkpoint(path: Path) -> bool:
    return opening_bytes(path).startswith(MAGIC)


def damaged(path: Path, reason: str) -> ValueError:
    return ValueError(f"The checkpoint {path} is damaged: {reason}. Use another copy of it.")


def write_container(
    comm: MPI.Comm, path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> None:
    """Write rank 0's header, and of each two-dimensional array every rank's rows in turn."""
    stored = {
        name: np.ascontiguousarray(rows, "<i8" if rows.dtype.kind == "i" else "<f8")
        for name, rows in sorted(arrays.items())
    }
    shares = comm.gather([_describe(name, rows) for name, rows in stored.items()])
    opening, positions = b"", None
    with together(comm), writing(path):
        if shares is not None:
            opening, positions = _lay_out(header, shares)
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                raise FileExistsError(
                    f"{path} is a folder, not a fem-eop checkpoint. "
                    f"Name a file, such as {path / 'state.eop'}."
                )
            is_empty = path.is_file() and path.stat().st_size == 0
            if path.exists() and not is_empty and not is_checkpoint(path):
                raise FileExistsError(
                    f"{path} exists and is not a fem-eop checkpoint. "
                    "Remove it, or choose another name."
                )
    pieces: list[Piece] = [(0, opening)]
    pieces += zip(comm.scatter(positions), stored.values(), strict=True)
    write_atomically(comm, path, pieces)


def _describe(name: str, rows: np.ndarray) -> dict[str, Any]:
    step = max(1, _sizes.CHUNK_BYTES // max(1, _ITEM_BYTES * rows.shape[1]))
    chunks = [rows[start : start + step] for start in range(0, len(rows), step)]
    return {
        "name": name,
        "type": rows.dtype.str,
        "columns": rows.shape[1],
        "chunks": [[len(chunk), zlib.crc32(as_bytes(chunk))] for chunk in chunks],
    }


def _row_count(entry: dict[str, Any]) -> int:
    return sum(rows for rows, _ in entry["chunks"])


def _byte_count(entry: dict[str, Any]) -> int:
    return _row_count(entry) * entry["columns"] * _ITEM_BYTES


def _lay_out(
    header: dict[str, Any], shares: list[list[dict[str, Any]]]
) -> tuple[bytes, list[list[int]]]:
    """The bytes before the arrays, and for each rank the positions of its rows."""
    if len({tuple(entry["name"] for entry in share) for share in shares}) > 1:
        raise ValueError("A checkpoint needs the same entries on all ranks.")
    by_array = list(zip(*shares, strict=True))
    table = []
    for parts in by_array:
        filled = [part for part in parts if part["chunks"]] or parts[:1]
        if len({part["columns"] for part in filled}) > 1:
            raise ValueError(f"{parts[0]['name']!r} needs the same width on all ranks.")
        table.append({**filled[0], "chunks": [c for part in parts for c in part["chunks"]]})
    text = json.dumps({**header, "arrays": table}, default=_plain).encode()
    opening = _PREAMBLE.pack(MAGIC, FORMAT, len(text), zlib.crc32(text)) + text
    sizes = [_byte_count(part) for parts in by_array for part in parts]
    positions = np.cumsum([len(opening), *sizes])[:-1].reshape(len(table), len(shares))
    return opening, positions.T.tolist()


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"A checkpoint's meta holds JSON data only, not a {type(value).__name__}.")


class Container:
    """A checkpoint file whose header and length have been checked. Collective throughout."""

    def __init__(self, comm: MPI.Comm, path: Path) -> None:
        self.comm, self.path = comm, path
        self.header, self._arrays = on_root(comm, lambda: _read_header(path))
        self.shapes = {
            name: (_row_count(entry), entry["columns"]) for name, entry in self._arrays.items()
        }

    def read(self, name: str) -> np.ndarray:
        """This rank's share of the rows; arrays with as many rows may be shared differently."""
        entry = self._arrays[name]
        chunks = entry["chunks"]
        first, last = (len(chunks) * (self.comm.rank + i) // self.comm.size for i in (0, 1))
        starts = np.cumsum([0, *(rows for rows, _ in chunks)])
        with together(self.comm), self.path.open("rb") as file:
            rows = np.empty((starts[last] - starts[first], entry["columns"]), entry["type"])
            file.seek(entry["position"] + starts[first] * entry["columns"] * _ITEM_BYTES)
            for i in range(first, last):
                chunk = as_bytes(rows[starts[i] - starts[first] : starts[i + 1] - starts[first]])
                if file.readinto(chunk) != len(chunk) or zlib.crc32(chunk) != chunks[i][1]:
                    raise damaged(self.path, f"the checksum of {name!r} is wrong")
        return rows

    def read_indices(self, name: str, bound: int) -> np.ndarray:
        """As `read`, for row numbers of another array, which has `bound` rows."""
        rows = self.read(name)
        with together(self.comm):
            if rows.dtype.kind != "i" or ((rows < 0) | (rows >= bound)).any():
                raise damaged(self.path, f"{name!r} points outside the data")
        return rows


def _read_header(path: Path) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    if not path.exists():
        raise FileNotFoundError(f"There is no checkpoint at {path}.")
    preamble = opening_bytes(path, _PREAMBLE.size)
    wrong = sum(a != b for a, b in zip(preamble, MAGIC, strict=False))
    if not path.is_file() or 2 * wrong > len(preamble[: len(MAGIC)]):
        raise ValueError(f"{path} is not a fem-eop checkpoint. Name one, such as checkpoint.eop.")
    if wrong:
        raise damaged(path, "its first bytes are wrong")
    if len(preamble) < _PREAMBLE.size:
        raise damaged(path, "it is truncated")
    _, version, length, checksum = _PREAMBLE.unpack(preamble)
    if version > FORMAT:
        raise ValueError(
            f"The checkpoint {path} is of a later version: it has format {version}, and this "
            f"fem-eop reads format {FORMAT}. Upgrade fem-eop."
        )
    size, position = path.stat().st_size, _PREAMBLE.size + length
    if position > size:
        raise damaged(path, "it is truncated")
    text = opening_bytes(path, position)[_PREAMBLE.size :]
    if version < 1 or zlib.crc32(text) != checksum:
        raise damaged(path, "the checksum of its header is wrong")
    arrays = {}
    try:
        header = json.loads(text)
        for entry in header.pop("arrays"):
            counts = [entry["columns"], *(rows for rows, _ in entry["chunks"])]
            if entry["type"] not in _TYPES or any(type(n) is not int or n < 0 for n in counts):
                raise ValueError(entry)
            arrays[str(entry["name"])] = {**entry, "position": position}
            position += _byte_count(entry)
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise damaged(path, "its header is malformed") from error
    # After this check, no array that the header promises is larger than the file.
    if position != size:
        fault = "truncated" if size < position else "too long"
        raise damaged(path, f"it is {fault}, with {size} bytes in place of {position}")
    return header, arrays
