"""From all that a file holds to one kind of cell, with tags on its entities."""

from dataclasses import replace

import numpy as np
from dolfinx.mesh import CellType, cell_dim

from fem_eop._parallel import warn_here
from fem_eop.mesh.cells import UNTAGGED, Cells, in_use, number_sets
from fem_eop.mesh.formats.contents import Block, Contents, groups_in
from fem_eop.mesh.read.ordering import degree_of, split_quadrilaterals, to_basix
from fem_eop.mesh.read.tags import Names, entity_tags

_FLATNESS = 1e-10


def tidy(contents: Contents) -> tuple[Cells, Names]:
    """The cells of the highest dimension, and the names of groups. Nodes keep their numbers."""
    blocks = _merged(contents.blocks)
    if not any(cell_dim(block.cell_type) for block in blocks):
        raise ValueError("it holds no cells")
    points = _points(contents.points, blocks)
    dim = max(cell_dim(block.cell_type) for block in blocks)
    top = [block for block in blocks if cell_dim(block.cell_type) == dim]
    block, degree, points = _one_kind(top, points, contents.ordering)

    used = points[in_use(block.nodes)]
    if not np.isfinite(used).all():
        raise ValueError("some of its coordinates are NaN or infinite")
    extent = np.ptp(used, axis=0)
    gdim = max(dim, np.flatnonzero(extent >= _FLATNESS * extent.max())[-1] + 1)

    listed = Cells(block.cell_type, degree, int(gdim), points, block.nodes, {})
    _, first = np.unique(number_sets(listed.vertices), return_index=True)
    cells = replace(listed, nodes=block.nodes[np.sort(first)])

    names, tags = dict(contents.names), {}
    _warn_of_unusable(blocks, {k: v for k, v in names.items() if k not in contents.reported})
    for tag_dim in range(dim + 1):
        tagged = [block] if tag_dim == dim else blocks
        if (found := entity_tags(cells, tag_dim, tagged, names)) is not None:
            tags[tag_dim] = found
    return replace(cells, tags=tags), names


def _warn_of_unusable(blocks: list[Block], names: Names) -> None:
    used = groups_in(blocks)
    if empty := [name for name, group in names.items() if group not in used]:
        warn_here(f"The groups {empty} are empty: the file names them, but has no element in them.")
    if negative := sorted({tag for _, tag in used if UNTAGGED < tag < 0}):
        warn_here(
            f"The mesh has the negative tags {negative[-5:]}, which dx and ds cannot select. To "
            "integrate over one, make MeshTags with other numbers."
        )


def _merged(blocks: list[Block]) -> list[Block]:
    """One block for each kind of element."""
    kinds: dict[tuple[CellType, int], list[Block]] = {}
    for block in blocks:
        if block.nodes.size:
            kinds.setdefault((block.cell_type, block.nodes.shape[1]), []).append(block)
    return [
        Block(cell_type, np.vstack([b.nodes for b in alike]), np.hstack([b.tags for b in alike]))
        for (cell_type, _), alike in kinds.items()
    ]


def _points(points: np.ndarray, blocks: list[Block]) -> np.ndarray:
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise ValueError(f"its coordinates have the shape {points.shape}, not (nodes, 1 to 3)")
    for block in blocks:
        if (unknown := block.nodes[(block.nodes < 0) | (block.nodes >= len(points))]).size:
            raise ValueError(f"a cell refers to node {unknown[0]}, but there are {len(points)}")
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))


def _one_kind(
    blocks: list[Block], points: np.ndarray, ordering: str
) -> tuple[Block, int, np.ndarray]:
    degrees = {degree_of(block.cell_type, block.nodes.shape[1]) for block in blocks}
    if len(degrees) > 1:
        raise ValueError(f"it mixes cells of the orders {sorted(degrees)}. Mesh it with one order")
    (degree,) = degrees
    cell_types = {block.cell_type for block in blocks}
    if cell_types == {CellType.tetrahedron, CellType.hexahedron}:
        raise ValueError("it mixes tetrahedra and hexahedra. Mesh it with one of the two")
    reordered = []
    for block in blocks:
        block, points = to_basix(block, points, ordering)
        if len(cell_types) > 1 and block.cell_type == CellType.quadrilateral:
            block = split_quadrilaterals(block, points, degree)
        reordered.append(block)
    (block,) = _merged(reordered)
    if block.cell_type == CellType.triangle and degree == 1:
        # Slivers whose corners were merged, as STL files have them, cover nothing.
        keep = (block.nodes != np.roll(block.nodes, 1, axis=1)).all(axis=1)
        if keep.any() and not keep.all():
            warn_here(f"{np.sum(~keep)} triangles have the same node twice, and were left out.")
            block = Block(block.cell_type, block.nodes[keep], block.tags[keep])
    return block, degree, points
