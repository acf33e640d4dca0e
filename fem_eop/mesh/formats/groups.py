"""Tags and names for a format whose groups have no numbers, or whose numbers may clash."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import CellType, cell_dim

from fem_eop._parallel import warn_here
from fem_eop.mesh import _cpp
from fem_eop.mesh.cells import UNTAGGED, entity_vertices, number_sets
from fem_eop.mesh.formats.contents import Block, Contents

type Parts = list[tuple[CellType, np.ndarray]]

# By the number of vertices.
FACETS = {1: CellType.point, 2: CellType.interval, 3: CellType.triangle, 4: CellType.quadrilateral}


class Group(NamedTuple):
    """Elements that belong together. The name may be empty, and `number` is the tag it wants."""

    name: str
    parts: Parts
    number: int | None = None


class Elements(NamedTuple):
    """Those of one kind, with the numbers by which the file refers to them."""

    cell_type: CellType
    numbers: np.ndarray
    nodes: np.ndarray


class Catalogue:
    """Finds elements by their numbers, which several may share."""

    def __init__(self, elements: Iterable[Elements]) -> None:
        kinds: dict[tuple[CellType, int], list[Elements]] = {}
        for each in elements:
            kinds.setdefault((each.cell_type, each.nodes.shape[1]), []).append(each)
        self._sorted = []
        for (kind, _), alike in kinds.items():
            order = np.argsort(numbers := np.concatenate([x.numbers for x in alike]), kind="stable")
            self._sorted.append(
                Elements(kind, numbers[order], np.vstack([x.nodes for x in alike])[order])
            )

    def members(self, numbers: np.ndarray) -> Parts:
        parts, numbers = [], np.unique(numbers)
        for kind, known, nodes in self._sorted:
            first, last = np.searchsorted(known, numbers), np.searchsorted(known, numbers, "right")
            counts = last - first
            if total := counts.sum():
                parts.append(
                    (kind, nodes[np.repeat(last - np.cumsum(counts), counts) + np.arange(total)])
                )
        return parts


def side(nodes: np.ndarray, corners: str) -> tuple[CellType, np.ndarray]:
    """The facet of each element that has these of its vertices, as in "013"."""
    return FACETS[len(corners)], nodes[:, [int(corner) for corner in corners]]


def contents_of(points: np.ndarray, elements: Parts, groups: Iterable[Group]) -> Contents:
    """With the `elements` untagged, and the groups."""
    blocks = [Block(kind, nodes, np.full(len(nodes), UNTAGGED)) for kind, nodes in elements]
    return with_groups(Contents(points, blocks), groups)


def with_groups(contents: Contents, groups: Iterable[Group]) -> Contents:
    """`contents`, changed in place. A group has one tag, and a name for each dimension in it."""
    groups = [group._replace(parts=[x for x in group.parts if len(x[1])]) for group in groups]
    if empty := [name or number for name, parts, number in groups if not parts]:
        warn_here(f"The groups {empty} have no elements, and were left out.")
    given, free = set(contents.names.values()), 1
    wanted = {group.number for group in groups} | {tag for _, tag in given}
    for name, parts, number in (group for group in groups if group.parts):
        dims = sorted({cell_dim(kind) for kind, _ in parts}, reverse=True)
        if number is None or number < 0 or any((dim, number) in given for dim in dims):
            while free in wanted:
                free += 1
            name, number, free = name or f"group_{number}", free, free + 1
        given.update((dim, number) for dim in dims)
        contents.blocks += [Block(kind, x, np.full(len(x), number)) for kind, x in parts]
        for dim in dims if name else ():
            add_name(contents.names, name, dim, number)
    return contents


def add_name(names: dict[str, tuple[int, int]], name: str, dim: int, tag: int) -> None:
    """A name that is taken gets the dimension, and then the tag, in brackets."""
    choices = (name, f"{name} ({dim}D)", f"{name} ({dim}D, {tag})")
    names[next(each for each in choices if names.get(each, (dim, tag)) == (dim, tag))] = dim, tag


def with_node_sets(
    contents: Contents, sets: Iterable[tuple[str, np.ndarray, int | None]]
) -> Contents:
    """Without groups of facets, each set of nodes becomes the part of the boundary that it covers.

    A set is a name, rows of the points, and a number.
    """
    sets, dim = list(sets), max((cell_dim(block.cell_type) for block in contents.blocks), default=0)
    if not (sets and dim) or any(
        cell_dim(block.cell_type) == dim - 1 and (block.tags != UNTAGGED).any()
        for block in contents.blocks
    ):
        return contents
    boundary, groups = boundary_of(contents.blocks, dim), []
    for name, nodes, number in sets:
        parts = [(kind, rows[np.isin(rows, nodes).all(axis=1)]) for kind, rows in boundary]
        is_side = any(len(rows) for _, rows in parts)
        groups.append(Group(name, parts if is_side else [(CellType.point, nodes[:, None])], number))
    return with_groups(contents, groups)


def boundary_of(blocks: list[Block], dim: int) -> Parts:
    """The vertices of the facets that only one cell of this dimension has."""
    cells: dict[CellType, list[np.ndarray]] = {}
    for kind, nodes, _ in blocks:
        if cell_dim(kind) == dim:
            cells.setdefault(kind, []).append(nodes[:, : len(entity_vertices(kind, 0))])
    facets: dict[int, list[np.ndarray]] = {}
    for kind, parts in cells.items():
        rows, local = np.vstack(parts), entity_vertices(kind, dim - 1)
        rows = rows[np.unique(number_sets(rows), return_index=True)[1]]
        rows = rows[:, _cpp.node_permutation(kind, rows.shape[1], "vtk")]
        facets.setdefault(local.shape[1], []).append(rows[:, local].reshape(-1, local.shape[1]))
    found = []
    for width, parts in facets.items():
        numbers = number_sets(rows := np.vstack(parts))
        found.append((FACETS[width], rows[np.bincount(numbers)[numbers] == 1]))
    return found
