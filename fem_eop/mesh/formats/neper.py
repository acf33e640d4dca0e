"""What Neper adds to a Gmsh file: the sides of the domain, and its periodicity."""

import re

import numpy as np

from fem_eop.mesh.cells import UNTAGGED, entity_vertices, find_sets
from fem_eop.mesh.formats.contents import Contents, Labels, groups_in
from fem_eop.mesh.formats.groups import FACETS, Group, boundary_of, with_groups
from fem_eop.mesh.formats.text import decode_name, parse_numbers, whole

SECTIONS = {"Fasets", "NSets", "Periodicity", "ElsetOrientations", "MeshVersion"}
_SET_NAME = re.compile(rb"(?m)^[ \t]*([^\d\s]\S*)[ \t\r]*$")


def complete(contents: Contents, sections: dict[str, bytes], labels: Labels) -> None:
    """Change `contents` in place."""
    top = max(contents.blocks, key=lambda block: block.dim, default=None)
    if top is None or not (dim := top.dim):
        return
    is_vertex = np.zeros(len(contents.points), bool)
    for block in contents.blocks:
        is_vertex[block.vertices] = True
    if "Periodicity" in sections:
        contents.lattice = _lattice(sections["Periodicity"], contents.points, labels)
    width = entity_vertices(top.cell_type, dim - 1).shape[1]
    sides = {}
    for name, count, numbers in _sets(sections.get("Fasets", b"")):
        # A row is an element, and the nodes of its facet, among them any in the middle of edges.
        nodes = labels.rows(numbers.reshape(count, -1)[:, 1:])
        if (is_vertex[nodes].sum(axis=1) == width).all():
            sides[name] = nodes[is_vertex[nodes]].reshape(count, width)
    # There are sets of nodes also for corners and edges, and for sides without those.
    sets = _sets(sections.get("NSets", b""))
    sets = [x for x in sets if x[0] not in sides and not re.search(r"body$|\d\D", x[0])]
    for _, facets in boundary_of(contents.blocks, dim) if sets else ():
        for name, _, numbers in sets:
            if len(own := facets[np.isin(facets, labels.rows(numbers)).all(axis=1)]):
                sides[name] = own
    before = groups_in(contents.blocks)
    if sides:
        _add_sides(contents, sides, dim - 1)
    # Neper names the sides of a cube even along a periodic direction, where they are jagged.
    axes = () if contents.lattice is None else np.abs(contents.lattice).argmax(axis=1)
    jagged = {"xyz"[axis] + end for axis in axes for end in "01"}
    used = groups_in(contents.blocks)
    for name, group in list(contents.names.items()):
        if group not in used and (group in before or name in jagged):
            del contents.names[name]


def _sets(body: bytes) -> list[tuple[str, int, np.ndarray]]:
    """The name, the count and the numbers of each that is not empty."""
    _, *pieces = _SET_NAME.split(body)
    tables = [whole(parse_numbers(piece)) for piece in pieces[1::2]]
    named = zip(pieces[::2], tables, strict=True)
    return [(decode_name(name), int(table[0]), table[1:]) for name, table in named if table[0]]


def _add_sides(contents: Contents, sides: dict[str, np.ndarray], dim: int) -> None:
    """A facet can have one tag, and that of its side goes before that of its grain's face."""
    rows = np.vstack(list(sides.values()))
    highest = max([0, *(tag for own, tag in groups_in(contents.blocks) if own == dim)])
    for index, block in enumerate(contents.blocks):
        if block.cell_type == FACETS[rows.shape[1]]:
            is_side = find_sets(block.vertices, rows) >= 0
            contents.blocks[index] = block._replace(tags=np.where(is_side, UNTAGGED, block.tags))
    groups = []
    for k, (name, facets) in enumerate(sides.items(), start=highest + 1):
        own, tag = contents.names.pop(name, (dim, k))
        tag = tag if own == dim and tag > highest else k
        groups.append(Group(name, [(FACETS[rows.shape[1]], facets)], tag))
    with_groups(contents, groups)


def _lattice(body: bytes, points: np.ndarray, labels: Labels) -> np.ndarray | None:
    """From rows of a node, the one that it copies, and how many periods they are apart."""
    numbers = whole(parse_numbers(body))
    if not numbers[0]:
        return None
    table = numbers[1:].reshape(numbers[0], -1)
    periods = table[:, 2:][:, table[:, 2:].any(axis=0)]
    gaps = points[labels.rows(table[:, 0])] - points[labels.rows(table[:, 1])]
    shifts = np.linalg.lstsq(periods, gaps)[0]
    if not np.allclose(periods @ shifts, gaps, rtol=0, atol=1e-5 * np.abs(gaps).max()):
        raise ValueError("the nodes in its $Periodicity are no copies of one another")
    return shifts
