"""I-DEAS universal files, as Salome and Gmsh write them: nodes, elements and groups.

meshio has no reader for them, and Gmsh's own API needs OpenGL.
"""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
from dolfinx.mesh import CellType

from fem_eop._parallel import warn_here
from fem_eop.mesh.formats.contents import HEXAHEDRON_OF_GMSH, Block, Contents, Labels
from fem_eop.mesh.formats.groups import Catalogue, Group, contents_of, with_node_sets
from fem_eop.mesh.formats.text import decode_name, parse_numbers, require_text, whole

_DELIMITER = re.compile(rb"(?m)^[ \t]*-1[ \t]*$")
# By a dataset's number: the integers before an element's nodes, and those of a group's member.
_NODES, _ELEMENTS = (781, 2411), {780: 8, 2412: 6}
_GROUPS = {752: 2, 2417: 2, 2429: 2, 2430: 2, 2432: 2, 2435: 4, 2452: 4, 2467: 4, 2477: 4}
_UNITS, _SYSTEMS = 164, 2420
_A_NODE, _AN_ELEMENT = 7, 8
_SERENDIPITY_HEXAHEDRON = [0, 2, 4, 6, 12, 14, 16, 18, 1, 3, 5, 7, 13, 15, 17, 19, 8, 9, 10, 11]
# By the type of an element: its shape, and where its nodes are in VTK's order.
_TYPES: dict[int, tuple[CellType, list[int]]] = {
    number: (cell_type, order)
    for cell_type, order, numbers in (
        (CellType.point, [0], (161,)),
        (CellType.interval, [0, 1], (11, 21, 22, 23, 31)),
        (CellType.interval, [0, 2, 1], (24, 32)),
        (CellType.triangle, [0, 1, 2], (41, 51, 61, 74, 81, 91)),
        (CellType.triangle, [0, 2, 4, 1, 3, 5], (42, 52, 62, 72, 82, 92)),
        (CellType.quadrilateral, [0, 1, 2, 3], (44, 54, 64, 71, 84, 94)),
        (CellType.quadrilateral, [0, 2, 4, 6, 1, 3, 5, 7], (45, 55, 65, 75, 85, 95)),
        (CellType.tetrahedron, [0, 1, 2, 3], (111,)),
        (CellType.tetrahedron, [0, 2, 4, 9, 1, 3, 5, 6, 7, 8], (118,)),
        (CellType.hexahedron, list(range(8)), (115,)),
        (CellType.quadrilateral, list(range(9)), (-9,)),
        (CellType.hexahedron, HEXAHEDRON_OF_GMSH, (-27,)),
        (CellType.hexahedron, _SERENDIPITY_HEXAHEDRON, (116,)),
    )
    for number in numbers
}

# Salome calls its curved line a tapered beam. Gmsh gives complete cells a straight one's type.
_ALIASES = {(21, 3): 24, (22, 3): 24, (23, 3): 24, (94, 9): -9, (115, 27): -27}


def read(data: bytes) -> Contents:
    datasets = list(_datasets(require_text(data)))
    tables = [parse_numbers(body) for number, body in datasets if number in _NODES]
    if not tables or any(table.size % 7 for table in tables):
        raise ValueError("it has no whole dataset 2411, of nodes. It is cut short, or is no mesh")
    table = np.concatenate(tables).reshape(-1, 7)
    labels = Labels(whole(table[:, 0]))
    elements = []
    listed: list[tuple[int, str, np.ndarray, np.ndarray]] = []
    for number, body in datasets:
        if number == _UNITS:
            _mind_the_unit(body)
        elif number == _SYSTEMS:
            _mind_the_systems(body, table[:, 1])
        elif number in _ELEMENTS:
            elements += _elements(number, body, labels)
        elif number in _GROUPS:
            listed += _groups(body, _GROUPS[number])
    catalogue = Catalogue(elements)
    groups, node_sets = [], []
    for tag, name, kinds, numbers in listed:
        if _A_NODE in kinds and _AN_ELEMENT not in kinds:
            node_sets.append((name, labels.rows(numbers[kinds == _A_NODE]), tag))
        else:
            groups.append(Group(name, catalogue.members(numbers[kinds == _AN_ELEMENT]), tag))
    return with_node_sets(contents_of(table[:, 4:], elements, groups), node_sets)


def _datasets(text: bytes) -> Iterator[tuple[int, bytes]]:
    pieces = _DELIMITER.split(text)
    if len(pieces) % 2 == 0 and pieces[-1].strip():
        raise ValueError("its last dataset never ends. It is cut short")
    for piece in filter(bytes.strip, pieces[1:-1]):
        first, _, body = piece.lstrip().partition(b"\n")
        if (number := first.split()[0]).isdigit():
            has_comments = b"%" in first and int(number) not in _GROUPS
            yield int(number), re.sub(rb"%.*", b"", body) if has_comments else body


def _mind_the_unit(body: bytes) -> None:
    per_metre = parse_numbers(body.partition(b"\n")[2])[0]
    if per_metre != 1:
        warn_here(
            f"The UNV file's unit of length is {1 / per_metre:g} m, and the mesh keeps that unit. "
            f"For metres, divide `mesh.geometry.x` by {per_metre:.12g}."
        )


def _mind_the_systems(body: bytes, used: np.ndarray) -> None:
    """The format has all nodes in the part's system, but Salome reads each in the one it names."""
    lines = body.rstrip().split(b"\n")[2:]
    local = []
    # Each has a line of numbers, a name, three axes and an origin.
    for k in range(0, len(lines), 6):
        label, kind = whole(parse_numbers(lines[k]))[:2].tolist()
        matrix = parse_numbers(b" ".join(lines[k + 2 : k + 6]))
        if label in used and (kind or not np.array_equal(matrix, np.eye(4, 3).ravel())):
            local.append(label)
    if local:
        warn_here(
            f"Nodes of the UNV file name the local coordinate systems {local}. Their coordinates "
            "were taken as global x, y and z, as the format prescribes. If they are local, open "
            "the file in Salome and export it as MED."
        )


def _elements(dataset: int, body: bytes, labels: Labels) -> list[Block]:
    numbers = whole(parse_numbers(body)).tolist()
    at, head = 0, _ELEMENTS[dataset]
    found: dict[int, list[list[int]]] = {}
    while at + head <= len(numbers):
        label, kind, count = numbers[at], numbers[at + 1], numbers[at + head - 1]
        kind = _ALIASES.get((kind, count), kind)
        if kind not in _TYPES or count != len(_TYPES[kind][1]):
            raise ValueError(
                f"it has elements of type {kind} with {count} nodes. Mesh it with only lines, "
                "triangles and quadrilaterals, only tetrahedra, or only hexahedra"
            )
        # A beam has a line for its cross-section.
        at += head + count + (_TYPES[kind][0] == CellType.interval) * (3 if dataset == 2412 else 5)
        found.setdefault(kind, []).append([label, *numbers[at - count : at]])
    if at != len(numbers):
        raise ValueError(f"its dataset {dataset} ends within an element")
    return [
        Block(_TYPES[kind][0], labels.rows(rows[:, 1:][:, _TYPES[kind][1]]), rows[:, 0])
        for kind, rows in zip(found, map(np.array, found.values()), strict=True)
    ]


def _groups(body: bytes, width: int) -> Iterator[tuple[int, str, np.ndarray, np.ndarray]]:
    """Each one's number and name, and the kinds and the numbers of its members."""
    lines = filter(bytes.strip, body.splitlines())
    for line in lines:
        number, *_, count = whole(parse_numbers(line)).tolist()
        name = decode_name(next(lines, b"").strip())
        rows = list(islice(lines, max(-(-count * width // 8), 0)))
        table = whole(parse_numbers(b" ".join(rows)))
        if table.size != count * width:
            raise ValueError(f"its group {name!r} does not have the {count} members that it claims")
        yield number, name, table[::width], table[1::width]
