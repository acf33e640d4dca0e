"""What a mesh file holds, whatever its format."""

import functools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import CellType, cell_dim

from fem_eop._parallel import warn_here
from fem_eop.mesh import _cpp
from fem_eop.mesh.cells import UNTAGGED, Names, vertex_count

EXPORT = "Export it for Gmsh, Exodus, Abaqus or VTK"
_SHAPES = {
    CellType.point: ("vertex", "polyvertex"),
    CellType.interval: ("line", "polyline", "edge", "curve"),
    CellType.triangle: ("tri",),
    CellType.quadrilateral: ("quad",),
    CellType.tetrahedron: ("tet",),
    CellType.hexahedron: ("hex",),
}
# To VTK's order: from one with the upright edges before the top ones, and from Gmsh's.
HEXAHEDRON_BY_LAYERS = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15]
HEXAHEDRON_OF_GMSH = _cpp.node_permutation(CellType.hexahedron, 27, "gmsh")[
    np.argsort(_cpp.node_permutation(CellType.hexahedron, 27, "vtk"))
].tolist()
# Some kinds have nodes in their faces or their middle, which add little to their shape.
_WITHOUT_BUBBLES = {
    CellType.triangle: {4: 3, 7: 6},
    CellType.quadrilateral: {5: 4},
    CellType.tetrahedron: {5: 4, 8: 4, 11: 10, 14: 10, 15: 10},
    CellType.hexahedron: {9: 8, 21: 20},
}
_TAG_WORDS = re.compile("physical|tag(?!e)|ref(?!ine)|marker|domain|region|material|name_to_read")
_BOOKKEEPING = ("vtk", "gmsh:geometrical", "obj:", "skfem:")


class Block(NamedTuple):
    """Elements of one kind. One that is in several groups comes once for each."""

    cell_type: CellType
    nodes: np.ndarray
    """Rows of `Contents.points`, vertices first, in the order that `Contents.ordering` names."""
    tags: np.ndarray

    @property
    def dim(self) -> int:
        return cell_dim(self.cell_type)

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[:, : vertex_count(self.cell_type)]


class Link(NamedTuple):
    """Two sides that the file declares periodic."""

    dim: int
    pairs: np.ndarray
    """Rows of (source node, target node)."""
    affine: np.ndarray | None


@dataclass
class Contents:
    points: np.ndarray
    blocks: list[Block]
    names: Names = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)
    lattice: np.ndarray | None = None
    """The shifts by which the file declares the whole mesh periodic."""
    ordering: str = "vtk"
    why_empty: str = "the file names them, but has no element in them"
    """What a warning says of named groups that have no elements."""
    is_open_ended: bool = False
    """Whether the file ends among its cells, with no count or mark to show that all are there."""


def merged(blocks: Iterable[Block]) -> list[Block]:
    """One block for each kind of element."""
    kinds: dict[tuple[CellType, int], list[Block]] = {}
    for block in blocks:
        if block.nodes.size:
            kinds.setdefault((block.cell_type, block.nodes.shape[1]), []).append(block)
    return [
        Block(cell_type, np.vstack([b.nodes for b in alike]), np.hstack([b.tags for b in alike]))
        for (cell_type, _), alike in kinds.items()
    ]


def top_dimension(blocks: Iterable[Block]) -> int:
    return max((block.dim for block in blocks), default=0)


def groups_in(blocks: Iterable[Block]) -> set[tuple[int, int]]:
    """The dimension and the tag of each that has elements."""
    return {(b.dim, tag) for b in blocks for tag in np.unique(b.tags).tolist()}


def cell_type_named(name: str) -> CellType:
    """The shape of a cell as meshio, VTK or XDMF name it, such as "tetra10"."""
    for cell_type, prefixes in _SHAPES.items():
        if name.lower().removeprefix("vtk_lagrange_").startswith(prefixes):
            return cell_type
    raise ValueError(
        f"it has cells of type {name}. Mesh it with only lines, triangles and quadrilaterals, "
        "only tetrahedra, or only hexahedra"
    )


def without_bubbles(cell_type: CellType, nodes: np.ndarray) -> np.ndarray:
    return nodes[:, : _WITHOUT_BUBBLES.get(cell_type, {}).get(nodes.shape[1])]


@functools.cache
def node_count(name: str) -> int:
    """The number of nodes of a cell as meshio names it."""
    return int(re.sub(r"\D", "", name) or vertex_count(cell_type_named(name)))


def known_nodes(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`nodes`, which must be rows of `points`."""
    if (unknown := nodes[(nodes < 0) | (nodes >= len(points))]).size:
        raise ValueError(
            f"a cell refers to node {unknown[0]}, which it does not define: there are {len(points)}"
        )
    return nodes.astype(np.int64, copy=False)


class Labels:
    """The numbers by which a file refers to its nodes: sparse, and in any order."""

    def __init__(self, labels: np.ndarray) -> None:
        self._order = np.argsort(labels)
        self._sorted = labels[self._order]
        if not labels.size:
            raise ValueError("it has no nodes")
        if (twice := self._sorted[1:][np.diff(self._sorted) == 0]).size:
            raise ValueError(f"it defines node {twice[0]} twice")

    def has(self, labels: np.ndarray) -> np.ndarray:
        return self._sorted[self._places(labels)] == labels

    def rows(self, labels: np.ndarray) -> np.ndarray:
        if (unknown := labels[~self.has(labels)]).size:
            raise ValueError(f"it refers to node {unknown[0]}, which it does not define")
        return self._order[self._places(labels)]

    def _places(self, labels: np.ndarray) -> np.ndarray:
        if self._sorted[-1] - self._sorted[0] == self._sorted.size - 1:
            return (labels - self._sorted[0]).clip(0, self._sorted.size - 1)
        return np.searchsorted(self._sorted, labels).clip(max=self._sorted.size - 1)


def tags_from(arrays: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """The tags of `count` elements, from the likeliest of the file's integer arrays for them."""
    candidates = [name for name in arrays if not name.startswith(_BOOKKEEPING)]
    choices = [name for name in candidates if _TAG_WORDS.search(name.lower())] or candidates
    tags = np.full(count, UNTAGGED)
    if not choices:
        return tags
    name = choices[0]
    if len(choices) > 1:
        warn_here(f"Any of the arrays {choices} could hold the mesh's tags; {name!r} was taken.")
    values = arrays[name].ravel()
    if values.size != count:
        raise ValueError(f"its array {name!r} has {values.size} values for {count} cells")
    # Legacy DOLFIN marks "no tag" with the largest unsigned integer, and Gmsh with 0 or −1.
    tagged = np.abs(values.astype(float)) <= np.iinfo(np.int32).max
    if name in ("gmsh:physical", "CellEntityIds"):
        tagged &= values != (0 if name == "gmsh:physical" else -1)
    tags[tagged] = values[tagged]
    return tags
