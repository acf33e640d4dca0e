"""Medit, STL and the other formats that meshio reads."""

import re
import shutil
import tempfile
from pathlib import Path

import numpy as np

from fem_eop.mesh.formats import skfem
from fem_eop.mesh.formats.contents import EXPORT, Block, Contents, cell_type_named, tags_from
from fem_eop.mesh.formats.isolation import Arrays, arrays_from, group_names, labelled
from fem_eop.mesh.formats.text import as_plain_text, whole

# These text formats have no total count, so a part of a file would pass for a smaller mesh.
_END_MARKS = {".stl": "endsolid", ".vol": "endmesh", ".post": "$FIN", ".dato": "$FIN"}
# These have no such mark either.
_OPEN_ENDED = (".obj", ".f3grid", ".mdpa")
# What follows the stem in the name of a second file that belongs to the mesh.
_COMPANIONS = {".node": ".ele", ".ele": ".node"}
_FAULT = (
    "it is not what its reader expects ({}). It may be cut short, or of another kind than its "
    "extension says. If it opens where it was made: " + EXPORT
)
_FLUENT_FACES = re.compile(rb"(?m)^\s*\(\s*(?:[23]0)?13\s*\(")


def read(data: bytes, path: Path) -> Contents:
    suffix = path.suffix.lower()
    text = as_plain_text(data)
    if text and suffix in _END_MARKS and not _has_line(text, _END_MARKS[suffix]):
        raise ValueError(f"it lacks the closing line `{_END_MARKS[suffix]}`. It is cut short")
    if suffix == ".msh" and _FLUENT_FACES.search(data):
        # meshio would take the faces for the cells.
        raise ValueError("it is a Fluent mesh, which lists only faces. Export it for Abaqus")
    cleaned = text or data
    if suffix == ".vtu":
        # meshio refuses VTU 2, though its layout is that of 1.0.
        cleaned = re.sub(rb'(<VTKFile[^>]* version=")2\.\d"', rb'\g<1>1.0"', cleaned, count=1)
    limits = 3 + len(data) // 200_000, 2**31 + 500 * len(data)
    with tempfile.TemporaryDirectory() as scratch:
        copy = _stage(cleaned, path, Path(scratch))
        contents = _contents(arrays_from("meshio", copy, _FAULT, *limits))
    # Some writers leave out Medit's mark.
    lacks_end = suffix == ".mesh" and not _has_line(cleaned, "End")
    contents.is_open_ended = lacks_end or suffix in _OPEN_ENDED
    return contents


def _has_line(text: bytes, start: str) -> bool:
    return re.search(rb"(?im)^[ \t]*" + re.escape(start.encode()), text) is not None


def _stage(data: bytes, path: Path, folder: Path) -> Path:
    """A copy as meshio needs it: in lower case, with its companion and no other file beside it."""
    copy = folder / path.name.lower()
    copy.write_bytes(data)
    if ending := _COMPANIONS.get(copy.suffix):
        name = copy.stem + ending
        found = next((each for each in path.parent.iterdir() if each.name.lower() == name), None)
        if found is None:
            raise FileNotFoundError(f"{path.stem}{ending} is missing. Keep the two files together")
        shutil.copyfile(found, folder / name)
    return copy


def _contents(arrays: Arrays) -> Contents:
    cell_types = [cell_type_named(str(name)) for name in arrays["types"]]
    nodes = [whole(rows) for rows in labelled(arrays, "nodes ").values()]
    ends = np.cumsum([0, *map(len, nodes)])
    tags = np.split(tags_from(labelled(arrays, "tags "), ends[-1]), ends[1:])[:-1]
    blocks = [Block(*parts) for parts in zip(cell_types, nodes, tags, strict=True)]
    contents = Contents(arrays["points"], blocks, group_names(arrays))
    return skfem.completed(contents, labelled(arrays, "tags "))
