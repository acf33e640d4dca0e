"""From all that a file holds to one kind of cell, with tags on its entities."""

import numpy as np
from dolfinx.mesh import CellType

from fem_eop._parallel import warn_here
from fem_eop.mesh.cells import UNTAGGED, Cells, distinct, in_use
from fem_eop.mesh.formats.contents import (
    Block,
    Contents,
    groups_in,
    known_nodes,
    merged,
    top_dimension,
)
from fem_eop.mesh.read.ordering import degree_of, split_quadrilaterals, to_basix
from fem_eop.mesh.tags import entity_tags

_FLATNESS = 1e-10


def tidy(contents: Contents) -> Cells:
    """The cells of the highest dimension, with their groups. Nodes keep their numbers."""
    blocks = merged(contents.blocks)
    if not (dim := top_dimension(blocks)):
        raise ValueError("it holds no cells")
    points = contents.points
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise ValueError(f"its coordinates have the shape {points.shape}, not (nodes, 1 to 3)")
    points = np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))
    for block in blocks:
        known_nodes(block.nodes, points)
    top = [block for block in blocks if block.dim == dim]
    block, degree, points = _one_kind(top, points, contents.ordering)

    used = points[in_use(block.nodes)]
    if not np.isfinite(used).all():
        raise ValueError("some of its coordinates are NaN or infinite")
    extent = np.ptp(used, axis=0)
    gdim = max(dim, np.flatnonzero(extent >= _FLATNESS * extent.max())[-1] + 1)

    nodes = block.nodes[distinct(block.vertices)]
    cells = Cells(block.cell_type.name, degree, int(gdim), points, nodes, names=contents.names)

    _warn_of_unusable(blocks, contents)
    for tag_dim in range(dim + 1):
        found = entity_tags(cells, tag_dim, [block] if tag_dim == dim else blocks)
        if found is not None:
            cells.tags[tag_dim] = found
    return cells


def _warn_of_unusable(blocks: list[Block], contents: Contents) -> None:
    used = groups_in(blocks)
    if empty := [name for name, group in contents.names.items() if group not in used]:
        warn_here(f"The groups {empty} are empty: {contents.why_empty}.")
    if negative := sorted({tag for _, tag in used if UNTAGGED < tag < 0}):
        warn_here(
            f"The mesh has the negative tags {negative[-5:]}, which dx and ds cannot select. To "
            "integrate over one, make MeshTags with other numbers."
        )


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
    (block,) = merged(reordered)
    if block.cell_type == CellType.triangle and degree == 1:
        # Slivers whose corners were merged, as STL files have them, cover nothing.
        keep = (block.nodes != np.roll(block.nodes, 1, axis=1)).all(axis=1)
        if keep.any() and not keep.all():
            warn_here(f"{np.sum(~keep)} triangles have the same node twice, and were left out.")
            block = Block(block.cell_type, block.nodes[keep], block.tags[keep])
    return block, degree, points
