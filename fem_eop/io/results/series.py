"""A time series for ParaView: one VTU file a frame, whatever the ranks, and a PVD index."""

import re
import struct
from html import escape, unescape
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fem_eop.io.exchange import row_starts
from fem_eop.io.files import Piece, opening_bytes, replace_bytes, write_atomically
from fem_eop.io.grid import Grid

INDEX_NAME = "fields.pvd"
FRAMES_NAME = "frames"
_OPENING = '<?xml version="1.0" encoding="UTF-8"?>\n<!-- Written by fem-eop -->\n'
_CLOSING = b"\n</AppendedData>\n</VTKFile>\n"
_LONGEST_HEAD = 2**20
_FRAME = re.compile(r"frame_(\d{6,})\.vtu")
_DRAFT = re.compile(rf"\.{_FRAME.pattern}\.partial")
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_TYPE_NAMES = {"<f8": "Float64", "<i8": "Int64", "<i4": "Int32", "|u1": "UInt8"}


def is_ours(path: Path) -> bool:
    """Whether fem-eop wrote this index or frame."""
    return opening_bytes(path).replace(b"\r", b"").startswith(_OPENING.encode())


def check_name(name: object, subject: str = "A field") -> None:
    if not isinstance(name, str) or not name or _NOT_XML.search(name):
        raise ValueError(
            f"{subject} cannot be written under the name {name!r}. "
            "Give it a name that is not empty and has no control characters."
        )


def check_frame(path: Path) -> None:
    """Refuse a frame that is missing or cut short, of which VTK would read what it can."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - len(_CLOSING)))
        if file.read() != _CLOSING:
            raise ValueError(f"The frame {path} is truncated. Use another copy of it.")


def names(folder: Path) -> list[str]:
    """Those of the fields in a folder's frames, if it has any."""
    if not is_ours(path := folder / frame_name(0)):
        return []
    with path.open("rb") as file:
        head = file.read(_LONGEST_HEAD).partition(b"</PointData>")[0]
    found = re.findall(r'Name="(.*?)"', head.decode(errors="replace").partition("<PointData")[2])
    return list(map(unescape, found))


def frame_name(number: int) -> str:
    return f"{FRAMES_NAME}/frame_{number:06d}.vtu"


def _files(folder: Path) -> list[Path]:
    return list((folder / FRAMES_NAME).iterdir()) if (folder / FRAMES_NAME).is_dir() else []


def frames(folder: Path) -> list[Path]:
    """The files named like frames, in no order."""
    return [path for path in _files(folder) if _FRAME.fullmatch(path.name)]


def remove_frames(folder: Path, first: int) -> None:
    """Those from number `first` on, and the draft of any."""
    for path in _files(folder):
        frame = _FRAME.fullmatch(path.name)
        if (frame and int(frame[1]) >= first) or _DRAFT.fullmatch(path.name):
            path.unlink()


def index_lines(times: list[float]) -> str:
    return "".join(
        f'<DataSet timestep="{float(t)!r}" part="0" file="{frame_name(number)}"/>\n'
        for number, t in enumerate(times)
    )


def write_index(folder: Path, times: list[float]) -> None:
    collection = f"<Collection>\n{index_lines(times)}</Collection>\n"
    text = f'{_OPENING}<VTKFile type="Collection" version="1.0">\n{collection}</VTKFile>\n'
    replace_bytes(folder / INDEX_NAME, text.encode())


def read_times(folder: Path) -> list[float]:
    """The times of the frames that the index lists."""
    path = folder / INDEX_NAME
    try:
        return [float(e.attrib["timestep"]) for e in ElementTree.parse(path).iter("DataSet")]
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error}). Use another copy of it.") from error


def write_frame(path: Path, grid: Grid, values: dict[str, np.ndarray], t: float) -> None:
    """Write a VTU file with raw data, each rank its own rows of every array. Collective."""
    comm, (cell_count, width) = grid.comm, grid.cells.shape
    points, cells = row_starts(comm, len(grid.points)), row_starts(comm, cell_count)
    integer = "<i4" if cells[-1] * width < 2**31 else "<i8"
    ends = width * (cells[comm.rank] + np.arange(1, cell_count + 1))
    pieces: list[Piece] = []
    size = 0

    def append(name: str, rows: np.ndarray, starts: np.ndarray) -> str:
        """Place an array behind the earlier ones, and return its XML element."""
        nonlocal size
        width = int(np.prod(rows.shape[1:]))
        offset, row_bytes = size, rows.itemsize * width
        components = 1 if rows.dtype.kind == "i" else width
        length = struct.pack("<Q", starts[-1] * row_bytes)
        if comm.rank == 0:
            pieces.append((offset, length))
        pieces.append((offset + len(length) + starts[comm.rank] * row_bytes, rows))
        size += len(length) + starts[-1] * row_bytes
        return (
            f'<DataArray type="{_TYPE_NAMES[rows.dtype.str]}" Name="{escape(name)}" '
            f'NumberOfComponents="{components}" format="appended" offset="{offset}"/>'
        )

    lines = [
        # VTK reorders the points of Lagrange hexahedra in files older than version 2.1.
        '<VTKFile type="UnstructuredGrid" version="2.2" byte_order="LittleEndian" '
        'header_type="UInt64">',
        "<UnstructuredGrid>",
        '<FieldData><DataArray type="Float64" Name="TimeValue" NumberOfTuples="1" '
        f'format="ascii">{comm.bcast(float(t))!r}</DataArray></FieldData>',
        f'<Piece NumberOfPoints="{points[-1]}" NumberOfCells="{cells[-1]}">',
        f'<PointData Scalars="{escape(next(iter(values)))}">',
        *(append(name, rows.astype("<f8"), points) for name, rows in values.items()),
        "</PointData>\n<Points>",
        append("Points", grid.points.astype("<f8"), points),
        "</Points>\n<Cells>",
        append("connectivity", grid.cells.astype(integer), cells),
        append("offsets", ends.astype(integer), cells),
        append("types", np.full(cell_count, grid.cell_type, np.uint8), cells),
        "</Cells>\n</Piece>\n</UnstructuredGrid>",
        '<AppendedData encoding="raw">\n_',
    ]
    head = (_OPENING + "\n".join(lines)).encode()
    pieces = [(len(head) + position, data) for position, data in pieces]
    if comm.rank == 0:
        pieces += [(0, head), (len(head) + size, _CLOSING)]
    write_atomically(comm, path, pieces)
