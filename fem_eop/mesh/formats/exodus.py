"""Exodus II, as MOOSE and Cubit write it: arrays in a netCDF file, which SciPy or h5py reads.

meshio drops blocks and side sets. VTK gives each block and each set points of its own, so that they
would have to be matched again, and its memory grows with the number of blocks.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import CellType, cell_dim
from scipy.io import netcdf_file

from fem_eop._parallel import warn_here
from fem_eop.mesh.formats import hdf5
from fem_eop.mesh.formats.contents import (
    HEXAHEDRON_BY_LAYERS,
    Contents,
    cell_type_named,
    without_bubbles,
)
from fem_eop.mesh.formats.groups import Group, Parts, contents_of, side, with_node_sets
from fem_eop.mesh.formats.text import padded_name, whole

_OF_THE_MESH = re.compile(
    r"coord[xyz]?|connect\d+|(eb|[sn]s)_(prop1|names)|(elem|side|node)_[sn]s\d+"
)
_SIDES = {
    CellType.interval: ["0", "1"],
    CellType.triangle: ["01", "12", "20"],
    CellType.quadrilateral: ["01", "12", "23", "30"],
    CellType.tetrahedron: ["013", "123", "032", "021"],
    CellType.hexahedron: ["0154", "1265", "2376", "0473", "0321", "4567"],
}
_HEXAHEDRON_TO_VTK = [*HEXAHEDRON_BY_LAYERS, 23, 24, 25, 26, 21, 22, 20]


class _File(NamedTuple):
    """The arrays of the mesh, the `elem_type` of those that have one, and the title."""

    arrays: dict[str, np.ndarray]
    types: dict[str, bytes]
    title: bytes

    def listed(self, kind: str) -> list[tuple[int, str, int]]:
        """For each block or set: its place from 1, its name, and its ID."""
        numbers = whole(self.arrays.get(f"{kind}_prop1", np.zeros(0))).tolist()
        names = [padded_name(row.tobytes()) for row in self.arrays.get(f"{kind}_names", ())]
        names += [""] * (len(numbers) - len(names))
        return [(k + 1, names[k], number) for k, number in enumerate(numbers)]

    def indices(self, name: str) -> np.ndarray:
        """Counted from 0. An empty block or set has no array."""
        return whole(self.arrays.get(name, np.zeros(0))) - 1


class _Block(NamedTuple):
    """`first` is the index of its first element among all, and `word` the file's name for them."""

    cell_type: CellType
    nodes: np.ndarray
    first: int
    word: str


def read(path: Path) -> Contents:
    file = _load(path)
    separate = [file.arrays[k] for k in ("coordx", "coordy", "coordz") if k in file.arrays]
    axes = file.arrays.get("coord", separate)
    if not len(axes):
        raise ValueError("it has no nodes, so it is no Exodus mesh")
    blocks, groups = [], []
    count = 0
    for k, name, number in file.listed("eb"):
        parts: Parts = []
        if len(nodes := file.indices(f"connect{k}")):
            blocks.append(_block(padded_name(file.types[f"connect{k}"]), nodes, count, len(axes)))
            parts = [blocks[-1][:2]]
            count += len(nodes)
        groups.append(Group(name, parts, number))
    # Where a block of shells and a side set have one ID, the set keeps it. Cells keep their names.
    top = max((cell_dim(block.cell_type) for block in blocks), default=0)
    lower = [g for g in groups if g.parts and cell_dim(g.parts[0][0]) < top]
    cells = [g for g in groups if not g.parts or cell_dim(g.parts[0][0]) == top]
    groups = [*cells, *_side_sets(file, blocks, len(axes)), *lower]
    contents = contents_of(np.column_stack(list(axes)), [], groups)
    sets = [(name, file.indices(f"node_ns{k}"), number) for k, name, number in file.listed("ns")]
    return with_node_sets(contents, sets)


def _load(path: Path) -> _File:
    with path.open("rb") as stream:
        opening = stream.read(4)
    if opening == b"CDF\5":
        raise ValueError("it is in netCDF's format CDF-5. Convert it with `nccopy -k nc4`")
    if opening not in (hdf5.SIGNATURE, b"CDF\1", b"CDF\2"):
        raise ValueError("it is no netCDF file, and so no Exodus mesh")
    try:
        if opening != hdf5.SIGNATURE:
            # Mapped, since a result may hold far more than its mesh.
            with netcdf_file(path, mmap=True) as classic:
                return _copied(classic.variables, lambda x: x.data.copy(), vars, vars(classic))
        with hdf5.opened(path) as file:
            return _copied(file, hdf5.array, lambda x: x.attrs, file.attrs)
    except (LookupError, MemoryError, OSError, OverflowError, TypeError, ValueError) as error:
        raise ValueError(f"it is cut short or damaged ({error})") from None


def _copied(variables: Any, values: Any, attributes: Any, header: Any) -> _File:
    def text(found: object) -> bytes:
        found = found.encode() if isinstance(found, str) else found
        return found if isinstance(found, bytes) else b""

    names = list(filter(_OF_THE_MESH.fullmatch, variables))
    return _File(
        {name: values(variables[name]) for name in names},
        {name: text(attributes(variables[name]).get("elem_type")) for name in names},
        text(header.get("title")),
    )


def _block(word: str, nodes: np.ndarray, first: int, axes: int) -> _Block:
    word, count = word.upper(), nodes.shape[-1]
    is_shell = word.startswith("SHELL")
    is_line = count == 2 or (count == 3 and axes == 2)
    if word.startswith(("SPHERE", "CIRCLE", "POINT")):
        cell_type = CellType.point
    elif word.startswith(("BAR", "BEAM", "TRUSS", "ROD")) or (is_shell and is_line):
        cell_type = CellType.interval
    elif is_shell:
        cell_type = CellType.triangle if count in (3, 6, 7) else CellType.quadrilateral
    else:
        cell_type = cell_type_named(word)
    nodes = without_bubbles(cell_type, nodes)
    if cell_type == CellType.hexahedron and count in (20, 27):
        nodes = nodes[:, _HEXAHEDRON_TO_VTK[:count]]
    return _Block(cell_type, nodes, first, word)


def _side_sets(file: _File, blocks: list[_Block], axes: int) -> list[Group]:
    listed = file.listed("ss")
    elements, sides = ([file.indices(f"{x}_ss{k}") for k, *_ in listed] for x in ("elem", "side"))
    sets = np.repeat(np.arange(len(listed)), list(map(len, elements)))
    element, place = (np.concatenate([np.zeros(0, int), *each]) for each in (elements, sides))
    count = sum(len(block.nodes) for block in blocks)
    if np.any((element < 0) | (element >= count)):
        raise ValueError(f"a side set refers to an element beyond its {count}")
    homes = np.searchsorted([block.first for block in blocks], element, side="right") - 1
    parts: list[Parts] = [[] for _ in listed]
    faces, are_shells = set(), {}
    for home in np.unique(homes).tolist():
        cell_type, nodes, first, word = blocks[home]
        corners = _SIDES.get(cell_type, [])
        if word not in are_shells:
            alike = place[np.isin(homes, [k for k, each in enumerate(blocks) if each.word == word])]
            are_shells[word] = _is_shell(cell_type, word, alike, axes, file.title)
        if are_shells[word]:
            corners = ["", "", *corners]
        own = np.flatnonzero(homes == home)
        for index, at in np.unique([sets[own], place[own]], axis=1).T.tolist():
            if not 0 <= at < len(corners):
                raise ValueError(f"a side set has the side {at + 1} of a {word}")
            chosen = nodes[element[own[(sets[own] == index) & (place[own] == at)]] - first]
            if corners[at]:
                parts[index].append(side(chosen, corners[at]))
            elif any(cell_dim(block.cell_type) > cell_dim(cell_type) for block in blocks):
                parts[index].append((cell_type, chosen))
            else:
                faces.add(index)
    if faces:
        named = [listed[k][1] or listed[k][2] for k in sorted(faces)]
        warn_here(f"The side sets {named} have whole shells, which are cells. Those were left out.")
    return [Group(name, own, number) for (_, name, number), own in zip(listed, parts, strict=True)]


def _is_shell(cell_type: CellType, word: str, sides: np.ndarray, axes: int, title: bytes) -> bool:
    """Whether sides 1 and 2 are the whole element, seen from either side."""
    if cell_dim(cell_type) != 2:
        return word.startswith(("SHELL", "BEAM"))
    if "SHELL" in word or sides.max() >= len(_SIDES[cell_type]):
        return True
    if cell_type != CellType.triangle or axes < 3:
        return False
    # The format says so of any triangle in 3D, and Cubit follows it. MOOSE does not.
    if not (is_by_cubit := title.lower().startswith(b"cubit")):
        warn_here(
            f"The sides 1 to 3 of a {word} in 3D were taken for its edges, as MOOSE numbers them. "
            "If 1 and 2 are its faces, as in Cubit, save the block as TRISHELL."
        )
    return is_by_cubit
