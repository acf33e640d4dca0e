"""Which sides of a mesh are to be glued: as a file declares, along axes, or by shifts."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.spatial import KDTree

from fem_eop._parallel import warn_here
from fem_eop.mesh.cells import Cells, cells_per_facet, classes, number_sets
from fem_eop.mesh.formats.contents import Link
from fem_eop.mesh.periodic.gluing import Glued, Seam, glue, match, move, tolerance, translation

_REMEDY = "Mesh both sides alike (in Gmsh: `Periodic Curve` or `Periodic Surface`)"


def glue_links(cells: Cells, links: Sequence[Link]) -> Glued | None:
    """Glue what a file declares periodic, if that is any of the boundary."""
    boundary = cells_per_facet(cells) == 1
    facets = cells.entities(cells.dim - 1)
    all_pairs = np.vstack([link.pairs for link in links])
    declared = classes(len(cells.points), all_pairs)
    is_paired = np.isin(facets, all_pairs).all(axis=1)
    sides = boundary & is_paired.reshape(boundary.shape)

    within, probes = tolerance(cells), cells.points[facets[sides.ravel(), 0]]
    motions: list[np.ndarray] = []
    joined = [np.empty((0, 2), dtype=np.int64)]
    needed = [np.empty((0, 2), dtype=np.int64)]
    copies = []
    for link in links:
        if link.dim != cells.dim - 1:
            continue
        motion = _motion(cells.points[link.pairs], link.affine, within)
        if motion is not None and not any(
            np.allclose(move(probes, motion), move(probes, other), rtol=0, atol=within)
            for other in motions
        ):
            seam = match(cells, facets[sides.ravel()], motion, within)
            if (declared[seam.source] == declared[seam.target]).any():
                if _is_certain(motion, link, cells.gdim) and len(_folded(cells, seam, motion)):
                    copies.append(seam)
                    continue
                motions.append(motion)
                joined.append(np.column_stack([seam.source.ravel(), seam.target.ravel()]))
        needed.append(link.pairs[np.isin(link.pairs, facets[boundary.ravel()]).all(axis=1)])

    if copies:
        warn_here(
            f"The file's periodic sides at {cells.place(copies[0].source[0])} and "
            f"{cells.place(copies[0].target[0])} face the same way. Such sides are only meshed "
            "alike, and were not glued. If they should be, correct their transformation."
        )
    if not motions:
        if not copies:
            warn_here("The file's periodic entities are no sides of the mesh; nothing was glued.")
        return None
    pairs = np.vstack(needed)
    source, target = classes(len(cells.points), np.vstack(joined))[pairs].T
    if (source != target).any():
        raise ValueError(
            f"its periodic sides do not match at {cells.place(pairs[source != target][0, :1])}. "
            "Generate it again, or read it with periodic=False"
        )
    return glue(cells, sides, motions)


def _motion(pairs: np.ndarray, affine: np.ndarray | None, within: float) -> np.ndarray | None:
    """The map of each source point onto its target. The file's own is stale if it was scaled."""
    if not len(pairs):
        return affine
    source, target = pairs[:, 0], pairs[:, 1]
    start, end = source.mean(axis=0), target.mean(axis=0)
    rigid = np.eye(4)
    rigid[:3, :3] = orthogonal_procrustes(source - start, target - end)[0].T
    rigid[:3, 3] = end - rigid[:3, :3] @ start
    for motion in (affine, translation(end - start), rigid):
        if motion is not None and np.allclose(move(source, motion), target, rtol=0, atol=within):
            return motion
    raise ValueError(
        f"the periodic side at {source[0].tolist()} is no image of its partner. "
        "Generate it again, or read it with periodic=False"
    )


def _is_certain(motion: np.ndarray, link: Link, gdim: int) -> bool:
    """Whether the motion tells where the cells go. On a flat side, its mirror image fits too."""
    is_shift = np.array_equal(motion[:3, :3], np.eye(3))
    return is_shift or (motion is link.affine and np.linalg.det(motion[:gdim, :gdim]) > 0)


def _folded(cells: Cells, seam: Seam, motion: np.ndarray) -> np.ndarray:
    """The source facets whose cells the motion lays over their partners, instead of beside them."""
    facets, paired = cells.entities(cells.dim - 1), np.vstack(seam)
    numbers = number_sets(np.vstack([facets, paired]))
    cell_of = np.empty(numbers.max() + 1, dtype=np.int64)
    cell_of[numbers[: len(facets)]] = np.arange(len(facets)) // (len(facets) // len(cells.nodes))
    corners = cells.points[paired]
    middles = cells.points[cells.vertices[cell_of[numbers[len(facets) :]]]].mean(axis=1)
    inward, edges = middles[:, None] - corners[:, :1], corners[:, 1 : cells.dim] - corners[:, :1]
    inward = (inward - inward @ np.linalg.pinv(edges) @ edges)[:, 0]
    source, target = np.split(inward / np.linalg.norm(inward, axis=1, keepdims=True), 2)
    # A surface may have a sharp ridge at its seam.
    return seam.source[((source @ motion[:3, :3].T) * target).sum(axis=1) > 0.99]


def glue_axes(cells: Cells, axes: Sequence[int]) -> Glued:
    """Glue opposite faces of the bounding box."""
    boundary = cells_per_facet(cells) == 1
    facets = cells.entities(cells.dim - 1)[boundary.ravel()]
    within, motions = tolerance(cells), []
    for axis in axes:
        name, all_x = "xyz"[axis], cells.points[cells.vertices, axis]
        ends = all_x.min(), all_x.max()
        if ends[1] - ends[0] < within:
            raise ValueError(f"it has no extent in {name}. Leave that axis out of `periodic`")
        motions.append(translation((ends[1] - ends[0]) * np.eye(3)[axis]))
        matched = match(cells, facets, motions[-1], within)
        for end, side in zip(ends, matched, strict=True):
            at_end = facets[(np.abs(cells.points[facets, axis] - end) < within).all(axis=1)]
            if not len(at_end):
                raise ValueError(
                    f"it has no flat side at {name} = {end:.6g}. Leave that axis out of "
                    "`periodic`, or give the `shifts` that take sides onto their partners"
                )
            if len(lone := _without(at_end, side)):
                raise ValueError(
                    f"its sides at {name} = {ends[0]:.6g} and {ends[1]:.6g} do not match: the "
                    f"facet at {cells.place(lone[0])} has no partner. {_REMEDY}"
                )
    return glue(cells, boundary, motions)


def glue_shifts(cells: Cells, shifts: np.ndarray) -> Glued:
    """Glue the parts of the boundary that the shifts take onto one another."""
    boundary = cells_per_facet(cells) == 1
    facets = cells.entities(cells.dim - 1)[boundary.ravel()]
    motions, left, within = [translation(shift) for shift in shifts], facets, tolerance(cells)
    for shift, motion in zip(shifts, motions, strict=True):
        seam = match(cells, facets, motion, within)
        if not len(seam.source):
            raise ValueError(
                f"the shift {shift.tolist()} takes no boundary facet onto another. "
                f"Check the shift. {_REMEDY}"
            )
        if len(folded := _folded(cells, seam, motion)):
            raise ValueError(
                f"the shift {shift.tolist()} lays it over itself at {cells.place(folded[0])}. "
                "A shift must take one side onto the opposite one"
            )
        lone, left = _without(facets, seam.source), _without(left, np.vstack(seam))
        lands = _lie_on(cells, move(cells.points[lone].mean(axis=1), motion), facets)
        if lands.any():
            raise ValueError(
                f"its sides do not match under the shift {shift.tolist()}: the facet at "
                f"{cells.place(lone[lands][0])} has no partner. {_REMEDY}"
            )
    return glue(cells, boundary, motions + _across_corners(cells, left, shifts, within))


def _across_corners(
    cells: Cells, facets: np.ndarray, shifts: np.ndarray, within: float
) -> list[np.ndarray]:
    """The sums of shifts that glue these facets: a jagged side meets diagonal neighbours too."""
    motions = []
    for counts in product(range(-2, 3), repeat=min(len(shifts), 3)):
        if counts > (0,) * len(counts) and np.count_nonzero(counts) > 1:
            seam = match(cells, facets, motion := translation(counts @ shifts[:3]), within)
            if len(seam.source) and not len(_folded(cells, seam, motion)):
                facets = _without(facets, np.vstack(seam))
                motions.append(motion)
    return motions


def _without(facets: np.ndarray, others: np.ndarray) -> np.ndarray:
    numbers = number_sets(np.vstack([facets, others]))
    return facets[~np.isin(numbers[: len(facets)], numbers[len(facets) :])]


def _lie_on(cells: Cells, points: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Which points lie on one of the facets nearest to them."""
    corners = cells.points[facets]
    _, nearest = KDTree(corners.mean(axis=1)).query(points, k=range(1, min(8, len(facets)) + 1))
    origin = corners[nearest, :1]
    edges = corners[nearest, 1 : cells.dim] - origin
    offsets = points[:, None, None] - origin
    along = offsets @ np.linalg.pinv(edges)
    in_plane = np.linalg.norm(offsets - along @ edges, axis=(2, 3)) < tolerance(cells)
    is_simplex = facets.shape[1] == cells.dim
    reach = along.sum(axis=3) if is_simplex else along.max(axis=3)
    inside = (along > -1e-9).all(axis=3) & (reach < 1 + 1e-9)
    return (in_plane & inside[:, :, 0]).any(axis=1)
