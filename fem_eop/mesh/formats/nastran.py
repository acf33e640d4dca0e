"""Nastran's bulk data, as COMSOL and Gmsh write it. The tags are the elements' property numbers.

meshio misreads elements that go on in a second line, and refuses a file without BEGIN BULK.
"""

import re
from collections.abc import Iterator

import numpy as np
from dolfinx.mesh import CellType

from fem_eop._parallel import warn_here
from fem_eop.mesh.cells import UNTAGGED
from fem_eop.mesh.formats.contents import (
    HEXAHEDRON_BY_LAYERS,
    HEXAHEDRON_OF_GMSH,
    Block,
    Contents,
    Labels,
    cell_type_named,
)
from fem_eop.mesh.formats.text import parse_numbers, require_text, whole

# The shape, and the numbers of nodes that a card may have. Other fields follow those.
_ELEMENTS = {
    name: (shape, counts)
    for shape, counts, names in (
        ("line", (2,), b"CBAR CBEAM CROD"),
        ("triangle", (3,), b"CTRIA3 CTRIAR CPLSTN3 CPLSTS3 CTRAX3"),
        ("triangle", (3, 6), b"CTRIA6 CPLSTN6 CPLSTS6 CTRAX6 CTRIAX"),
        ("quad", (4,), b"CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4 CQUADX4"),
        ("quad", (4, 8), b"CQUAD8 CPLSTN8 CPLSTS8 CQUADX8"),
        ("quad", (4, 8, 9), b"CQUAD CQUAD9"),
        ("tetrahedron", (4, 10), b"CTETRA"),
        ("hexahedron", (8, 20, 27), b"CHEXA"),
        ("prism", (6,), b"CPENTA"),
        ("pyramid", (5,), b"CPYRA CPYRAM"),
    )
    for name in names.split()
}
# An exponent may lack its E.
_EXPONENT = re.compile(rb"(?<=[\d.])(?=[+-]\d)")


def read(data: bytes) -> Contents:
    text = re.sub(rb"\$.*", b"", require_text(data)).upper()
    bulk, end, _ = re.split(rb"(?m)^\s*BEGIN\s+BULK.*", text, maxsplit=1)[-1].partition(b"ENDDATA")
    grids, unread = list[bytes](), set[str]()
    found: dict[tuple[str, int], list[bytes]] = {}
    for name, fields in _cards(bulk):
        if name == b"GRID":
            grids += [each or b"0" for each in [*fields, b"", b"", b"", b""][:5]]
        elif name == b"INCLUDE":
            raise ValueError("it includes another file. Name the one that has the mesh")
        elif name in _ELEMENTS:
            shape, counts = _ELEMENTS[name]
            given = [each for each in fields[2 : 2 + counts[-1]] if each.strip(b"0")]
            if len(given) not in counts:
                raise ValueError(f"its {name.decode()} {fields[0].decode()} has {len(given)} nodes")
            found.setdefault((shape, len(given)), []).extend([fields[1] or b"0", *given])
        elif name.startswith((b"CTR", b"CQUAD", b"CHEX", b"CTET", b"CPEN", b"CAXI")):
            unread.add(name.decode(errors="replace"))
    if unread:
        warn_here(f"The elements {sorted(unread)} are of no known kind, and were left out.")
    table = parse_numbers(_EXPONENT.sub(b"E", b" ".join(grids))).reshape(-1, 5)
    if table[:, 1].any():
        raise ValueError(
            "its nodes have coordinate systems of their own. Export them in the basic one"
        )
    labels = Labels(whole(table[:, 0]))
    blocks = []
    for (shape, count), words in found.items():
        rows = whole(parse_numbers(b" ".join(words))).reshape(-1, 1 + count)
        kind = cell_type_named(shape)
        nodes = labels.rows(rows[:, 1:])
        if kind == CellType.hexahedron:
            nodes = nodes[:, HEXAHEDRON_OF_GMSH if count == 27 else HEXAHEDRON_BY_LAYERS[:count]]
        blocks.append(Block(kind, nodes, np.where(rows[:, 0], rows[:, 0], UNTAGGED)))
    return Contents(table[:, 2:], blocks, is_open_ended=not end)


def _cards(bulk: bytes) -> Iterator[tuple[bytes, list[bytes]]]:
    """The name and the fields of each, with those of the lines in which it goes on."""
    name, fields = b"", list[bytes]()
    for line in filter(bytes.strip, bulk.expandtabs(8).splitlines()):
        first, *own = line.split(b",") if b"," in line else [line[:8]]
        width = 16 if b"*" in first else 8
        if not own:
            own = [line[start : start + width] for start in range(8, 72, width)]
        elif re.match(rb"\s*[+*](?![\d.]+\s*$)", own[-1]) or (
            len(own) == 64 // width + 1 and not own[-1].strip().isdigit()
        ):
            own.pop()  # It marks the next line.
        if first.strip() and first[0] not in b"+*":
            yield name, fields
            name, fields = first.strip(b" *"), []
        fields += [each.strip() for each in own] + [b""] * (64 // width - len(own))
    yield name, fields
