"""A script that reads one file with meshio or VTK, under limits, and saves its arrays.

Arguments: the library, the file, the .npz file to write, seconds of processor time, bytes of
memory, and for VTK the time that is wanted, and any further one to keep image data as such.
"""

import importlib
import re
import resource
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

# By the extension: the module and the class. VTK finds the kind of an XML file by itself.
_READERS = {
    ".vtk": ("vtkIOLegacy", "vtkDataSetReader"),
    ".vtkhdf": ("vtkIOHDF", "vtkHDFReader"),
    ".vtm": ("vtkIOXML", "vtkXMLMultiBlockDataReader"),
}
_POLYLINE, _STRIP, _POLYGON = 4, 6, 7
# The bits of vtkGhostType. A refined cell is hidden by finer ones.
_HIDDEN_POINT, _HIDDEN_CELL, _DUPLICATE_CELL = 2, 32 | 8, 1
# Beyond 32 bits, which no tag is.
_NO_TAG = 2**40


def _limit(kind: int, value: int) -> None:
    # A stricter limit may be in force, and macOS has none for memory.
    with suppress(ValueError, OSError):
        resource.setrlimit(kind, (value, resource.getrlimit(kind)[1]))


def _groups(data: dict[str, Any]) -> dict[str, np.ndarray]:
    pairs = {f"group {name}": np.asarray(value).ravel() for name, value in data.items()}
    return {key: pair for key, pair in pairs.items() if pair.size == 2 and pair.dtype.kind in "iu"}


def _by_meshio(source: str) -> dict[str, np.ndarray]:
    import meshio

    mesh = meshio.read(source)
    arrays = {"points": np.asarray(mesh.points, dtype=float)}
    arrays["types"] = np.array([block.type for block in mesh.cells], dtype=str)
    for index, block in enumerate(mesh.cells):
        is_ragged = block.type.startswith("polyhedron")
        arrays[f"nodes {index}"] = np.empty(0) if is_ragged else block.data
    for name, parts in mesh.cell_data.items():
        if parts and all(part.dtype.kind in "iu" and part.size == len(part) for part in parts):
            arrays[f"tags {name}"] = np.concatenate([part.ravel() for part in parts])
    return arrays | _groups(mesh.field_data)


def _vtk(module: str, name: str) -> Any:
    return getattr(importlib.import_module(f"vtkmodules.{module}"), name)


def _numpy(array: Any) -> np.ndarray:
    return _vtk("util.numpy_support", "vtk_to_numpy")(array)


def _named(data: Any) -> dict[str, np.ndarray]:
    """The arrays of numbers."""
    found = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    return {array.GetName(): _numpy(array) for array in found}


def _read(source: str, wanted: float) -> tuple[Any, np.ndarray]:
    """The data at the nearest time, and all times.

    VTK reports a fault and goes on, so any report of one counts.
    """
    window = _vtk("vtkCommonCore", "vtkStringOutputWindow")()
    window.SetInstance(window)
    logger = _vtk("vtkCommonCore", "vtkLogger")
    logger.SetStderrVerbosity(logger.VERBOSITY_OFF)
    suffix = Path(source).suffix.lower()
    reader = _vtk(*_READERS.get(suffix, ("vtkIOXML", "vtkXMLGenericDataObjectReader")))()
    reader.SetFileName(source)
    if suffix == ".vtk":
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    reader.UpdateInformation()
    key = _vtk("vtkCommonExecutionModel", "vtkStreamingDemandDrivenPipeline").TIME_STEPS()
    times = np.array(reader.GetOutputInformation(0).Get(key) or ())
    if len(times) > 1:
        reader.UpdateTimeStep(times[np.abs(times - np.clip(wanted, *times[[0, -1]])).argmin()])
    else:
        reader.Update()
    data = reader.GetOutputDataObject(0)
    log = window.GetOutput()
    if data is None or re.search(r"(?i)error|unexpected|unrecognized|cannot", log):
        sys.exit(re.sub(r"(?m)^(ERROR|.*Warning): In .*|\(0x\w+\)", "", log) or "it is no dataset")
    return data, times


def _pieces(data: Any) -> list[tuple[str, Any]]:
    """With their names."""
    if not data.IsA("vtkCompositeDataSet"):
        return [("", data)]
    leaves = data.NewIterator()
    pieces = []
    leaves.InitTraversal()
    while not leaves.IsDoneWithTraversal():
        name = leaves.HasCurrentMetaData() and leaves.GetCurrentMetaData().Get(data.NAME())
        pieces.append((name or "", leaves.GetCurrentDataObject()))
        leaves.GoToNextItem()
    return pieces


def _by_vtk(source: str, wanted: str, keeps_images: str = "") -> dict[str, np.ndarray]:
    whole, times = _read(source, float(wanted))
    named = _pieces(whole)
    pieces = [piece for _, piece in named]
    arrays = _groups(_named(pieces[0].GetFieldData())) if pieces else {}
    arrays["times"] = times
    for kind in ("point", "cell") if pieces else ():
        arrays[f"hidden {kind}s"] = np.concatenate([_hidden(piece, kind) for piece in pieces])
    if keeps_images and len(pieces) == 1 and pieces[0].IsA("vtkImageData"):
        (data,) = pieces
        arrays["placement"] = np.reshape(data.GetIndexToPhysicalMatrix().GetData(), (4, 4))
        arrays["extent"] = np.reshape(data.GetExtent(), (3, 2))
    else:
        joiner = _vtk("vtkFiltersCore", "vtkAppendFilter")()
        joiner.SetOutputPointsPrecision(joiner.DOUBLE_PRECISION)
        if len(pieces) > 1:
            _complete_tags(pieces)
        for piece in pieces:
            joiner.AddInputData(piece)
        if any(name for name, _ in named):
            arrays["block names"] = np.array([name for name, _ in named])
            arrays["block sizes"] = np.array([piece.GetNumberOfCells() for piece in pieces])
        joiner.Update()
        arrays |= _cells(data := joiner.GetOutput())
    for kind, own in (("point", data.GetPointData()), ("cell", data.GetCellData())):
        arrays |= {f"{kind} {name}": values for name, values in _named(own).items()}
    return arrays


def _hidden(piece: Any, kind: str) -> np.ndarray:
    """Which of its points or cells are no data."""
    if kind == "point":
        own, count = _named(piece.GetPointData()), piece.GetNumberOfPoints()
        bits = _HIDDEN_POINT
    else:
        own, count = _named(piece.GetCellData()), piece.GetNumberOfCells()
        # VTK lays the pieces of a structured grid over each other, which leaves only one copy.
        bits = _HIDDEN_CELL | (0 if hasattr(piece, "GetExtent") else _DUPLICATE_CELL)
    ghosts = own.get("vtkGhostType", np.zeros(count, np.uint8)).astype(np.uint8)
    return (ghosts & bits > 0) | (own.get("vtkValidPointMask", 1) < 1)


def _complete_tags(pieces: list[Any]) -> None:
    """Joining keeps only the arrays that all pieces have, in one type."""
    own = [_named(piece.GetCellData()) for piece in pieces]
    own = [{k: x for k, x in each.items() if x.dtype.kind in "iu" and x.ndim == 1} for each in own]
    for name in dict.fromkeys(name for each in own for name in each if not name.startswith("vtk")):
        for piece, arrays in zip(pieces, own, strict=True):
            values = arrays.get(name, np.full(piece.GetNumberOfCells(), _NO_TAG)).astype(np.int64)
            array = _vtk("util.numpy_support", "numpy_to_vtk")(values, deep=True)
            array.SetName(name)
            piece.GetCellData().AddArray(array)


def _cells(grid: Any) -> dict[str, np.ndarray]:
    """With the lines and triangles that chains, strips and polygons fall into, and their cells."""
    if not grid.GetNumberOfCells():
        return {}
    cells = grid.GetCells()
    # The first name is deprecated in VTK 9.6, and the second meant something else until then.
    types = _numpy(getattr(grid, "GetCellTypesArray", grid.GetCellTypes)())
    offsets = _numpy(cells.GetOffsetsArray())
    ids, points = _vtk("vtkCommonCore", "vtkIdList")(), _vtk("vtkCommonCore", "vtkPoints")()
    is_split = np.isin(types, (_POLYLINE, _STRIP)) | (types == _POLYGON) & (np.diff(offsets) > 4)
    x = _numpy(grid.GetPoints().GetData()).astype(float)
    nodes = _numpy(cells.GetConnectivityArray())
    fours = np.flatnonzero((types == _POLYGON) & (np.diff(offsets) == 4))
    corners = x[nodes[offsets[fours, None] + np.arange(4)]]
    edges = corners - np.roll(corners, 1, axis=1)
    turns = np.cross(edges, np.roll(edges, 1, axis=1))
    # One that is not convex is no quadrilateral cell.
    is_split[fours] = (turns @ turns.mT).min(axis=(1, 2), initial=0) < 0
    parts: dict[int, list[list[int]]] = {2: [], 3: []}
    for index in np.flatnonzero(is_split).tolist():
        cell = grid.GetCell(index)
        if not cell.Triangulate(0, ids, points):
            sys.exit(f"its polygon {index} crosses itself")
        width = cell.GetCellDimension() + 1
        for start in range(0, ids.GetNumberOfIds(), width):
            parts[width].append([index, *map(ids.GetId, range(start, start + width))])
    return {
        "points": x,
        "types": np.where(is_split, 0, types),
        "offsets": offsets,
        "nodes": nodes,
        **{f"parts {n}": np.array(rows, int).reshape(-1, n + 1) for n, rows in parts.items()},
    }


if __name__ == "__main__":
    library, source, target, seconds, memory, *options = sys.argv[1:]
    _limit(resource.RLIMIT_CORE, 0)
    _limit(resource.RLIMIT_CPU, int(time.process_time()) + int(seconds))
    _limit(resource.RLIMIT_AS, int(memory))
    try:
        found = _by_meshio(source) if library == "meshio" else _by_vtk(source, *options)
        np.savez(target, allow_pickle=False, **found)
    except MemoryError:
        sys.exit("its header claims far more than the file holds")
    except Exception as error:
        sys.exit(f"{type(error).__name__}: {error}")
