"""Tags and names for a format whose groups have no numbers, or whose numbers may clash."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import CellType, cell_dim

from fem_eop._parallel import warn_here
from fem_eop.mesh import _cpp
from fem_eop.mesh.cells import UNTAGGED, Names, distinct, entity_vertices, multiplicity
from fem_eop.mesh.formats.contents import Block, Contents, merged, top_dimension

type Parts = list[tuple[CellType, np.ndarray]]
# A name, rows of the points, and a number.
type NodeSet = tuple[str, np.ndarray, int | None]

# By the number of vertices.
FACETS = {1: CellType.point, 2: CellType.interval, 3: CellType.triangle, 4: CellType.quadrilateral}


class Group(NamedTuple):
    """Elements that belong together. The name may be empty, and `number` is the tag it wants."""

    name: str
    parts: Parts
    number: int | None = None


class Catalogue:
    """Finds elements by the numbers that a file gives them, which several may share.

    Until they are in groups, the blocks have those numbers for their tags.
    """

    def __init__(self, blocks: Iterable[Block]) -> None:
        self._sorted = []
        for kind, nodes, numbers in merged(blocks):
            order = np.argsort(numbers, kind="stable")
            self._sorted.append(Block(kind, nodes[order], numbers[order]))

    def members(self, numbers: np.ndarray) -> Parts:
        numbers = np.unique(numbers)
        parts = []
        for kind, nodes, known in self._sorted:
            first, last = np.searchsorted(known, numbers), np.searchsorted(known, numbers, "right")
            counts = last - first
            if total := counts.sum():
                rows = np.repeat(last - np.cumsum(counts), counts) + np.arange(total)
                parts.append((kind, nodes[rows]))
        return parts


def side(nodes: np.ndarray, corners: str) -> tuple[CellType, np.ndarray]:
    """The facet of each element that has these of its vertices, as in "013"."""
    return FACETS[len(corners)], nodes[:, [int(corner) for corner in corners]]


def contents_of(points: np.ndarray, elements: list[Block], groups: Iterable[Group]) -> Contents:
    """With the `elements` untagged, and the groups."""
    blocks = [Block(kind, nodes, np.full(len(nodes), UNTAGGED)) for kind, nodes, _ in elements]
    return with_groups(Contents(points, blocks), groups)


def with_groups(contents: Contents, groups: Iterable[Group]) -> Contents:
    """`contents`, changed in place. A group has one tag, and a name for each dimension in it."""
    groups = [group._replace(parts=[x for x in group.parts if len(x[1])]) for group in groups]
    if empty := [name or number for name, parts, number in groups if not parts]:
        warn_here(f"The groups {empty} have no elements, and were left out.")
    given = set(contents.names.values())
    free = 1
    wanted = {group.number for group in groups} | {tag for _, tag in given}
    for name, parts, number in (group for group in groups if group.parts):
        dims = sorted({cell_dim(kind) for kind, _ in parts}, reverse=True)
        if number is None or number < 0 or any((dim, number) in given for dim in dims):
            while free in wanted:
                free += 1
            name = name or f"group_{number}"
            number = free
            free += 1
        given.update((dim, number) for dim in dims)
        contents.blocks += [Block(kind, x, np.full(len(x), number)) for kind, x in parts]
        for dim in dims if name else ():
            add_name(contents.names, name, dim, number)
    return contents


def add_name(names: Names, name: str, dim: int, tag: int) -> None:
    """A name that is taken gets the dimension, and then the tag, in brackets."""
    choices = (name, f"{name} ({dim}D)", f"{name} ({dim}D, {tag})")
    names[next(each for each in choices if names.get(each, (dim, tag)) == (dim, tag))] = dim, tag


def with_node_sets(contents: Contents, sets: Sequence[NodeSet]) -> Contents:
    """Without groups of facets, each set becomes the part of the boundary that it covers."""
    dim = top_dimension(contents.blocks)
    if not (sets and dim) or is_tagged(contents.blocks, dim - 1):
        return contents
    boundary = boundary_of(contents.blocks, dim)
    groups = []
    for name, nodes, number in sets:
        parts = [(kind, rows[np.isin(rows, nodes).all(axis=1)]) for kind, rows in boundary]
        is_side = any(len(rows) for _, rows in parts)
        groups.append(Group(name, parts if is_side else [(CellType.point, nodes[:, None])], number))
    return with_groups(contents, groups)


def is_tagged(blocks: list[Block], dim: int) -> bool:
    """Whether any element of this dimension has a tag."""
    return any(block.dim == dim and (block.tags != UNTAGGED).any() for block in blocks)


def boundary_of(blocks: list[Block], dim: int) -> Parts:
    """The vertices of the facets that only one cell of this dimension has."""
    facets = []
    for kind, rows, _ in merged(b._replace(nodes=b.vertices) for b in blocks if b.dim == dim):
        local = entity_vertices(kind, dim - 1)
        rows = rows[distinct(rows)][:, _cpp.node_permutation(kind, rows.shape[1], "vtk")]
        rows = rows[:, local].reshape(-1, local.shape[1])
        facets.append(Block(FACETS[local.shape[1]], rows, np.full(len(rows), UNTAGGED)))
    return [(kind, rows[multiplicity(rows) == 1]) for kind, rows, _ in merged(facets)]
