"""Gmsh's formats 2.2 and 4.1, text or binary.

meshio fails on files in which only some entities are in a group, drops the node numbers to which
$Periodic refers, and allocates whatever a header claims. Gmsh's own API needs OpenGL.
"""

import re
from collections.abc import Iterator

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from fem_eop._parallel import warn_here
from fem_eop.mesh.cells import UNTAGGED, Names
from fem_eop.mesh.formats import neper, skfem
from fem_eop.mesh.formats.contents import Block, Contents, Labels, Link, cell_type_named, node_count
from fem_eop.mesh.formats.groups import add_name
from fem_eop.mesh.formats.text import decode_name, parse_numbers, require_text, whole

_BINARY_HEADER = re.compile(rb"\$MeshFormat\s+\S+[ \t]+1[ \t]")
_SECTION_START = re.compile(rb"\$(\w+)[ \t\r]*(?:\n|\Z)")
# The name, and then six lines for the time and the counts.
_SKFEM_VIEW = re.compile(rb'1\s+"(skfem:.*)"\s*\n(?:.*\n){6}')
_LOOKAHEAD = 4096
# In format 2.2, this stands in for the word "Affine", which may come before a count.
_AFFINE = -1

# The points, the elements, and the numbers of the nodes.
type _Mesh = tuple[np.ndarray, list[Block], Labels]


class _Section:
    """The numbers of one section, handed out in order and never more than it holds."""

    def __init__(self, name: str, body: bytes, size_bytes: int | None) -> None:
        self.name = name
        self.is_binary = size_bytes is not None
        self._data = np.frombuffer(body, np.uint8) if self.is_binary else parse_numbers(body)
        self._size_type = f"<i{size_bytes or 8}"

    def take(self, count: int, dtype: str) -> np.ndarray:
        length = int(count) * self._width(dtype)
        if not 0 <= length <= self._data.size:
            raise ValueError(f"its ${self.name} section holds less than its counts claim")
        taken, self._data = self._data[:length], self._data[length:]
        return taken.view(dtype) if self.is_binary else taken

    def floats(self, count: int) -> np.ndarray:
        return self.take(count, "<f8")

    def ints(self, count: int) -> list[int]:
        return whole(self.take(count, "<i4")).tolist()

    def sizes(self, count: int) -> np.ndarray:
        return whole(self.take(count, self._size_type))

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def peek_ints(self, at_most: int) -> np.ndarray:
        data = self._data
        ints = whole(self.take(min(at_most, data.size // self._width("<i4")), "<i4"))
        self._data = data
        return ints

    def finish(self) -> None:
        if self._data.tobytes().strip() if self.is_binary else self._data.size:
            raise ValueError(f"its ${self.name} section holds more than its counts claim")

    def _width(self, dtype: str) -> int:
        return np.dtype(dtype).itemsize if self.is_binary else 1


def read(data: bytes) -> Contents:
    is_binary = _BINARY_HEADER.search(data[:4096]) is not None
    if data.lstrip().startswith(b"$NOD"):
        raise ValueError("it has Gmsh's format 1. Save it in format 4.1 or 2.2")
    sections: dict[str, bytes] = {}
    views = []
    for name, body in _sections(data if is_binary else require_text(data)):
        if name == "ElementData" and (view := _SKFEM_VIEW.match(body)):
            views.append((decode_name(view[1]), _view_values(body[view.end() :], is_binary)))
        # Gmsh repeats the same mesh with each view that it appends.
        if sections.setdefault(name, body) != body and name in ("Nodes", "Elements", "Periodic"):
            raise ValueError(f"it has several ${name} sections. Open it in Gmsh and save it again")
    if "ParametricNodes" in sections:
        raise ValueError("it has parametric nodes in format 2.2. Save it in format 4.1")
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            raise ValueError(f"it has no ${name} section. It is cut short, or is no Gmsh mesh")
    header, _, byte_order = sections["MeshFormat"].lstrip().partition(b"\n")
    version, _, size_bytes = parse_numbers(header)
    if is_binary and not byte_order.startswith(b"\1\0\0\0"):
        raise ValueError("its binary data is big-endian or damaged. Save it as text")
    if "PartitionedEntities" in sections:
        raise ValueError("it is partitioned. Save it whole: it is shared out on reading")
    size = int(size_bytes) if is_binary else None
    if 2 <= version < 3:
        points, blocks, labels = _read_version_2(sections, is_binary)
    elif version == 4.1:
        points, blocks, labels = _read_version_4(sections, size)
    else:
        raise ValueError(f"it has Gmsh's format {version:.1f}. Save it in format 4.1 or 2.2")
    links = _links(sections["Periodic"], version, size, labels) if "Periodic" in sections else []
    names = _names(sections.get("PhysicalNames", b"0"))
    contents = Contents(points, blocks, names, links, ordering="gmsh")
    if neper.SECTIONS & set(sections):
        neper.complete(contents, sections, labels)
    elif version < 3 and all((block.tags == UNTAGGED).all() for block in blocks):
        contents.why_empty = (
            "with Mesh.SaveAll, format 2.2 does not say which elements are in them. Save the mesh "
            "without that option, or in format 4.1"
        )
    return skfem.completed(contents, dict(views))


def _view_values(body: bytes, is_binary: bool) -> np.ndarray:
    """Each follows the number of its element. With NumPy 2, meshio's text has `np.int64(1)`."""
    if is_binary:
        return np.frombuffer(body, "<i4, <f8", len(body) // 12)["f1"]
    return parse_numbers(re.sub(rb"np\.\w+\(|\)", b"", body))[1::2]


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while start := _SECTION_START.search(data, position):
        name, closing = start[1].decode(), b"$End" + start[1]
        end = data.find(closing, start.end())
        if end < 0:
            raise ValueError(f"its ${name} section never ends. The file is cut short or damaged")
        yield name, data[start.end() : end]
        position = end + len(closing)


def _names(body: bytes) -> Names:
    names: Names = {}
    # Of two groups with one name, the last keeps it.
    for line in filter(bytes.strip, body.strip().splitlines()[:0:-1]):
        entry = re.fullmatch(rb'\s*(\d)\s+-?(\d+)\s+(?:"(.*)"|(\S.*?))\s*', line)
        if entry is None:
            raise ValueError(f'$PhysicalNames has {line[:60]!r} where `dim tag "name"` belongs')
        add_name(names, decode_name(entry[4] or entry[3]), int(entry[1]), int(entry[2]))
    return dict(reversed(names.items()))


def _element(code: int) -> tuple[str, int]:
    """The name and the number of nodes of one of Gmsh's element types."""
    if code not in gmsh_to_meshio_type:
        raise ValueError(
            f"it has elements of Gmsh's type {code}, which is not supported. Lower "
            "Mesh.ElementOrder, or set Mesh.SecondOrderIncomplete = 0"
        )
    name = gmsh_to_meshio_type[code]
    return name, node_count(name)


def _block(name: str, nodes: np.ndarray, groups: np.ndarray) -> Block:
    # The sign of a group is an orientation, and 0 stands for none.
    return Block(cell_type_named(name), nodes, np.where(groups == 0, UNTAGGED, np.abs(groups)))


def _read_version_2(sections: dict[str, bytes], is_binary: bool) -> _Mesh:
    def counted(name: str) -> tuple[int, _Section]:
        count, _, body = sections[name].lstrip().partition(b"\n")
        (count,) = whole(parse_numbers(count)).tolist()
        return count, _Section(name, body, 4 if is_binary else None)

    count, section = counted("Nodes")
    if is_binary:
        records = section.take(count, "<i4, (3,)<f8")
        numbers, points = records["f0"], records["f1"]
    else:
        table = section.floats(4 * count).reshape(-1, 4)
        numbers, points = table[:, 0], table[:, 1:]
    section.finish()
    labels = Labels(whole(numbers))

    count, section = counted("Elements")
    blocks = []
    while count > 0:
        name, nodes, groups = _alike_elements(section, count)
        blocks.append(_block(name, labels.rows(nodes), groups))
        count -= len(nodes)
    section.finish()
    return points, blocks, labels


def _alike_elements(section: _Section, at_most: int) -> tuple[str, np.ndarray, np.ndarray]:
    """The type, nodes and groups of the next run of records that share a layout."""
    start = section.peek_ints(3)
    if start.size < 3:
        raise ValueError("its $Elements section holds less than its counts claim")
    # A binary record is (type, count, tags) and then its elements; a text one (number, type, tags).
    code, per_record = map(int, start[:2] if section.is_binary else (start[1], 1))
    name, per_element = _element(code)
    tag_count = int(start[2])
    if per_record < 1 or tag_count < 0:
        raise ValueError("its $Elements section is damaged")
    layout = slice(0 if section.is_binary else 1, 3)
    width = 3 + per_record * (section.is_binary + tag_count + per_element)
    ahead = section.peek_ints(width * min(at_most, max(1, _LOOKAHEAD // per_record)))
    ahead = ahead[: ahead.size - ahead.size % width].reshape(-1, width)
    run = max(1, np.cumprod((ahead[:, layout] == start[layout]).all(axis=1)).sum())
    records = whole(section.take(int(run) * width, "<i4")).reshape(-1, width)
    rows = records[:, 3:].reshape(run * per_record, -1)[:, int(section.is_binary) :]
    return name, rows[:, tag_count:], rows[:, 0] if tag_count else np.zeros(len(rows), dtype=int)


def _read_version_4(sections: dict[str, bytes], size_bytes: int | None) -> _Mesh:
    def section_named(name: str) -> _Section:
        return _Section(name, sections[name], size_bytes)

    groups = _entity_groups(section_named("Entities")) if "Entities" in sections else {}
    labels, points = _nodes_version_4(section_named("Nodes"))

    section = section_named("Elements")
    blocks = []
    for _ in range(section.sizes(4)[0]):
        dim, entity, code = section.ints(3)
        name, per_element = _element(code)
        records = section.sizes(section.size() * (1 + per_element)).reshape(-1, 1 + per_element)
        nodes = labels.rows(records[:, 1:])
        for group in groups.get((dim, entity)) or [0]:
            blocks.append(_block(name, nodes, np.full(len(nodes), group)))
    section.finish()

    meshed = max((block.dim for block in blocks), default=3)
    if (drawn := max((dim for dim, _ in groups), default=0)) > meshed:
        warn_here(
            f"The Gmsh model has {drawn}D entities but only {meshed}D elements. If you meant the "
            f"{drawn}D mesh, generate it with `gmsh -{drawn}` and put it in a physical group."
        )
    return points, blocks, labels


def _entity_groups(section: _Section) -> dict[tuple[int, int], list[int]]:
    groups = {}
    for dim, count in enumerate(section.sizes(4)):
        for _ in range(count):
            (entity,) = section.ints(1)
            section.floats(6 if dim else 3)  # Its bounding box.
            groups[dim, entity] = section.ints(section.size())
            if dim:
                section.ints(section.size())  # Its boundary.
    section.finish()
    return groups


def _nodes_version_4(section: _Section) -> tuple[Labels, np.ndarray]:
    numbers, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for _ in range(section.sizes(4)[0]):
        dim, _, is_parametric = section.ints(3)
        count = section.size()
        width = 3 + dim * bool(is_parametric)
        numbers.append(section.sizes(count))
        points.append(section.floats(count * width).reshape(count, width)[:, :3])
    section.finish()
    return Labels(np.concatenate(numbers)), np.concatenate(points)


def _links(body: bytes, version: float, size_bytes: int | None, labels: Labels) -> list[Link]:
    if version < 3:
        # The section is text in binary files too.
        body, size_bytes = body.replace(b"Affine", b"%d" % _AFFINE), None
    section = _Section("Periodic", body, size_bytes)
    links = []
    for _ in range(section.size()):
        dim, _, _ = section.ints(3)
        affine, count = None, section.size()
        if version > 3 or count == _AFFINE:
            values = section.floats(count if version > 3 else 16)
            affine = values.reshape(4, 4) if values.size == 16 else None
            count = section.size()
        pairs = section.sizes(2 * count).reshape(-1, 2)[:, ::-1]
        # Gmsh also lists nodes that it did not save, being in no physical group.
        links.append(Link(dim, labels.rows(pairs[labels.has(pairs).all(axis=1)]), affine))
    section.finish()
    return links
