"""VTK's own formats, read by VTK: grids of any kind, in any number of pieces."""

import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType
from scipy.spatial import KDTree

from fem_eop._parallel import installed_memory, warn_here
from fem_eop.mesh.cells import classes
from fem_eop.mesh.formats import skfem, through_meshio
from fem_eop.mesh.formats.contents import (
    Block,
    Contents,
    cell_type_named,
    known_nodes,
    tags_from,
    without_bubbles,
)
from fem_eop.mesh.formats.groups import FACETS, Group, contents_of
from fem_eop.mesh.formats.isolation import Arrays, arrays_from, group_names, labelled
from fem_eop.mesh.formats.text import as_plain_text, parse_xml, require_text

_WHOLE = (".vtu", ".vtp", ".vti", ".vtr", ".vts", ".vtk")
SERIES = (".pvd", ".series")
SUFFIXES = (*_WHOLE, ".pvtu", ".pvtp", ".pvti", ".pvtr", ".pvts", ".vtm", ".vtkhdf", *SERIES)
_NUMBERS = {
    "vertex": (1, 2),
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "prism": (13, 15, 16, 26, 31, 32, 73),
    "pyramid": (14, 27, 37, 74),
    "polyhedron": (41, 42),
    "Bézier": range(75, 82),
}
_POLYGON, _PIXEL, _VOXEL = 7, 8, 11
_MASK = re.compile(rb"vtkGhostType|vtkValidPointMask")
_TAG_NAME = re.compile(r"(?i)(?<![a-z])(tag|marker|material|region|subdomain|physical|grain)")
# As a share of the mesh's size: how far apart two pieces may have one point.
_SAME_POINT = 1e-10
_FAULT = "it is cut short, damaged or not what its extension says ({})"


def read(path: Path) -> Contents:
    if path.suffix.lower() in SERIES:
        path = frame_of(min(series(path).items())[1])
    data = _whole(path)
    has_pieces = _has_pieces(data)
    try:
        arrays = _arrays(path, data, "-inf")
    except ValueError:
        # It forgives some liberties that VTK does not, but knows no masks and only the last piece.
        if path.suffix.lower() in (".vtu", ".vtk") and not has_pieces and not _MASK.search(data):
            with suppress(ValueError):
                return through_meshio.read(data, path)
        raise
    if "points" not in arrays:
        raise ValueError("it holds no cells")
    if count := arrays["hidden points"].sum():
        warn_here(f"VTK marks {count} points as invalid or hidden. Their cells were left out.")
    points = arrays["points"]
    numbers = _joined(points) if has_pieces else np.arange(len(points))
    scalars = {name: x for name, x in labelled(arrays, "cell ").items() if x.ndim == 1}
    integers = {k: x for k, x in scalars.items() if x.dtype.kind in "iu"}
    candidates = {k: x for k, x in integers.items() if not k.startswith("vtk")}
    if not candidates:
        # ParaView's filters turn integers into floats.
        candidates = {k: x for k, x in scalars.items() if _TAG_NAME.search(k) and not (x % 1).any()}
    parts = [(kind, numbers[nodes], cells) for kind, nodes, cells in cells_of(arrays)]
    if not candidates and len(arrays.get("block names", ())) > 1:
        of_cells = 1 + np.repeat(np.arange(len(arrays["block sizes"])), arrays["block sizes"])
        groups = (
            Group(name, [(kind, nodes[of_cells[cells] == k]) for kind, nodes, cells in parts], k)
            for k, name in enumerate(arrays["block names"].tolist(), start=1)
        )
        return contents_of(points, [], groups)
    tags = tags_from(candidates, len(arrays["types"]))
    blocks = [Block(kind, nodes, tags[cells]) for kind, nodes, cells in parts]
    shown = np.concatenate([np.zeros(0, int), *(cells for *_, cells in parts)])
    on_shown = {name: x[shown] for name, x in scalars.items()}
    return skfem.completed(Contents(points, blocks, group_names(arrays)), on_shown)


def series(path: Path) -> dict[float, list[Path]]:
    """The files that a .pvd, or ParaView's .series, lists for each time."""
    if path.suffix.lower() == ".series":
        listed = json.loads(require_text(path.read_bytes()))["files"]
        entries = [(x["time"], x["name"]) for x in listed]
    else:
        listed = parse_xml(path.read_bytes()).iter("DataSet")
        entries = [(x.get("timestep") or 0, x.get("file", "")) for x in listed]
    found: dict[float, list[Path]] = {}
    for time, name in entries:
        found.setdefault(float(time), []).append(path.parent / name.replace("\\", "/"))
    if not found:
        raise ValueError("it lists no frames")
    return found


def frame_of(files: list[Path]) -> Path:
    """The one file that a series has at some time."""
    if len(set(files)) > 1:
        raise ValueError(f"it has several files at one time, such as {files[0]}. Name one of them")
    if not files[0].is_file():
        raise FileNotFoundError(f"its frame {files[0]} is missing")
    return files[0]


def arrays_of(path: Path, time: float | None) -> Arrays:
    """The geometry or the image, and the data under "point NAME" and "cell NAME".

    Of a file with several "times", those at the nearest to `time`, or else at the last.
    """
    arrays = _arrays(path, _whole(path), "inf" if time is None else repr(time), "images")
    # VTK gives rubbish for the later steps within one XML file.
    if len(arrays["times"]) > 1 and path.suffix.lower() != ".vtkhdf":
        raise ValueError("it has several times in one XML file. Save a .pvd series, or a .vtkhdf")
    return arrays


def _whole(path: Path) -> bytes:
    return path.read_bytes() if path.suffix.lower() in _WHOLE else b""


def _arrays(path: Path, data: bytes, *options: str) -> Arrays:
    if path.suffix.lower() not in (*_WHOLE, ".vtkhdf"):
        for piece in parse_xml(path.read_bytes()).iter():
            name = piece.get("Source") or piece.get("file")
            if name and not (path.parent / name).is_file():
                raise FileNotFoundError(f"its piece {path.parent / name} is missing")
    # A small file may hold a large grid, or name others that do.
    limits = 60 + len(data) // 200_000 if data else 10**5, 2**32 + installed_memory(MPI.COMM_SELF)
    with tempfile.TemporaryDirectory() as scratch:
        if (text := as_plain_text(data)) and text.lstrip() != data:
            (path := Path(scratch, path.name)).write_bytes(text.lstrip())
        del data, text
        return arrays_from("VTK", path, _FAULT, *limits, *options)


def cells_of(arrays: Arrays) -> Iterator[tuple[CellType, np.ndarray, np.ndarray]]:
    """For each kind: its nodes in the order of VTK's Lagrange cells, and which cells they are."""
    points, types, offsets = arrays["points"], arrays["types"], arrays["offsets"]
    is_shown = ~arrays["hidden cells"]
    if arrays["hidden points"].any():
        counts = np.cumsum(np.r_[0, arrays["hidden points"][known_nodes(arrays["nodes"], points)]])
        is_shown &= np.diff(counts[offsets]) == 0
    keys = np.diff(offsets) * 256 + types
    for key in np.unique(keys[(types > 0) & is_shown]).tolist():
        count, number = divmod(key, 256)
        cells = np.flatnonzero((keys == key) & is_shown)
        nodes = arrays["nodes"][offsets[cells, None] + np.arange(count)]
        shape = next((name for name, each in _NUMBERS.items() if number in each), f"{number}")
        kind = FACETS[count] if number == _POLYGON else cell_type_named(shape)
        if number in (_PIXEL, _VOXEL):
            nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:count]]
        if kind == CellType.point:
            nodes, cells = nodes.reshape(-1, 1), cells.repeat(count)
        yield kind, known_nodes(without_bubbles(kind, nodes), points), cells
    for rows in labelled(arrays, "parts ").values():
        if len(rows := rows[is_shown[rows[:, 0]]]):
            yield FACETS[rows.shape[1] - 1], known_nodes(rows[:, 1:], points), rows[:, 0]


def _has_pieces(data: bytes) -> bool:
    """Without `data`, the file only names its pieces, or is HDF5."""
    head = (as_plain_text(data) or data).partition(b"<AppendedData")[0]
    return not data or len(re.findall(rb"<Piece\b", head)) > 1


def _joined(points: np.ndarray) -> np.ndarray:
    """For each point, the first at its place. Each piece has a copy of those that it shares."""
    if not np.isfinite(points).all():
        raise ValueError("some of its coordinates are NaN or infinite")
    within = _SAME_POINT * np.ptp(points, axis=0).max()
    alike = classes(len(points), KDTree(points).query_pairs(within, output_type="ndarray"))
    return np.unique(alike, return_index=True)[1][alike]
