"""Which sides of a mesh are to be glued: as a file declares, along axes, or by shifts."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.spatial import KDTree

from fem_eop._parallel import warn_here
from fem_eop.mesh.cells import Cells, Seam, classes, find_sets
from fem_eop.mesh.formats.contents import Link
from fem_eop.mesh.periodic.gluing import glue, joined_by, match, move, translation

_REMEDY = "Mesh both sides alike (in Gmsh: `Periodic Curve` or `Periodic Surface`)"


def glue_links(cells: Cells, links: Sequence[Link]) -> Cells | None:
    """Glue what a file declares periodic, if that is any of the boundary."""
    all_pairs = np.vstack([link.pairs for link in links])
    declared = classes(len(cells.points), all_pairs)
    sides = cells.is_boundary & np.isin(cells.facets, all_pairs).all(axis=1)
    facets, boundary = cells.facets[sides], cells.facets[cells.is_boundary]
    probes = cells.points[facets[:, 0]]

    motions: list[np.ndarray] = []
    seams, copies, needed = [], [], []
    for link in (each for each in links if each.dim == cells.dim - 1):
        motion = _motion(cells, link)
        if motion is not None and not any(
            _coincide(cells, move(probes, motion), move(probes, other)) for other in motions
        ):
            seam = match(cells, facets, motion)
            if (declared[seam.source] == declared[seam.target]).any():
                if _is_certain(motion, link, cells.gdim) and len(_folded(cells, seam, motion)):
                    copies.append(seam)
                    continue
                motions.append(motion)
                seams.append(seam)
        needed.append(link.pairs[np.isin(link.pairs, boundary).all(axis=1)])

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
    source, target = joined_by(cells, seams)[pairs].T
    if (source != target).any():
        raise ValueError(
            f"its periodic sides do not match at {cells.place(pairs[source != target][0, :1])}. "
            "Generate it again, or read it with periodic=False"
        )
    return glue(cells, sides, motions)


def _coincide(cells: Cells, points: np.ndarray, others: np.ndarray) -> bool:
    return np.allclose(points, others, rtol=0, atol=cells.tolerance)


def _motion(cells: Cells, link: Link) -> np.ndarray | None:
    """The map of each source point onto its target. The file's own is stale if it was scaled."""
    if not len(link.pairs):
        return link.affine
    source, target = cells.points[link.pairs.T]
    start, end = source.mean(axis=0), target.mean(axis=0)
    rigid = np.eye(4)
    rigid[:3, :3] = orthogonal_procrustes(source - start, target - end)[0].T
    rigid[:3, 3] = end - rigid[:3, :3] @ start
    for motion in (link.affine, translation(end - start), rigid):
        if motion is not None and _coincide(cells, move(source, motion), target):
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
    facets, paired = cells.facets, np.vstack(seam)
    owners = find_sets(paired, facets) // (len(facets) // len(cells.nodes))
    corners = cells.points[paired]
    middles = cells.points[cells.vertices[owners]].mean(axis=1)
    inward = middles[:, None] - corners[:, :1]
    edges = corners[:, 1 : cells.dim] - corners[:, :1]
    inward = (inward - inward @ np.linalg.pinv(edges) @ edges)[:, 0]
    source, target = np.split(inward / np.linalg.norm(inward, axis=1, keepdims=True), 2)
    # A surface may have a sharp ridge at its seam.
    return seam.source[((source @ motion[:3, :3].T) * target).sum(axis=1) > 0.99]


def glue_axes(cells: Cells, axes: Sequence[int]) -> Cells:
    """Glue opposite faces of the bounding box."""
    facets = cells.facets[cells.is_boundary]
    within = cells.tolerance
    motions = []
    for axis in axes:
        name = "xyz"[axis]
        all_x = cells.points[cells.vertices, axis]
        ends = all_x.min(), all_x.max()
        if ends[1] - ends[0] < within:
            raise ValueError(f"it has no extent in {name}. Leave that axis out of `periodic`")
        motions.append(translation((ends[1] - ends[0]) * np.eye(3)[axis]))
        matched = match(cells, facets, motions[-1])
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
    return glue(cells, cells.is_boundary, motions)


def glue_shifts(cells: Cells, shifts: np.ndarray) -> Cells:
    """Glue the parts of the boundary that the shifts take onto one another."""
    facets = cells.facets[cells.is_boundary]
    motions = [translation(shift) for shift in shifts]
    left = facets
    for shift, motion in zip(shifts, motions, strict=True):
        seam = match(cells, facets, motion)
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
        left = _without(left, np.vstack(seam))
        lone = _without(facets, seam.source)
        lands = _lie_on(cells, move(cells.points[lone].mean(axis=1), motion), facets)
        if lands.any():
            raise ValueError(
                f"its sides do not match under the shift {shift.tolist()}: the facet at "
                f"{cells.place(lone[lands][0])} has no partner. {_REMEDY}"
            )
    return glue(cells, cells.is_boundary, motions + _across_corners(cells, left, shifts))


def _across_corners(cells: Cells, facets: np.ndarray, shifts: np.ndarray) -> list[np.ndarray]:
    """The sums of shifts that glue these facets: a jagged side meets diagonal neighbours too."""
    motions = []
    for counts in product(range(-2, 3), repeat=min(len(shifts), 3)):
        if counts > (0,) * len(counts) and np.count_nonzero(counts) > 1:
            motion = translation(counts @ shifts[:3])
            seam = match(cells, facets, motion)
            if len(seam.source) and not len(_folded(cells, seam, motion)):
                facets = _without(facets, np.vstack(seam))
                motions.append(motion)
    return motions


def _without(facets: np.ndarray, others: np.ndarray) -> np.ndarray:
    return facets[find_sets(facets, others) < 0]


def _lie_on(cells: Cells, points: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Which points lie on one of the facets nearest to them."""
    corners = cells.points[facets]
    _, nearest = KDTree(corners.mean(axis=1)).query(points, k=range(1, min(8, len(facets)) + 1))
    origin = corners[nearest, :1]
    edges = corners[nearest, 1 : cells.dim] - origin
    offsets = points[:, None, None] - origin
    along = offsets @ np.linalg.pinv(edges)
    in_plane = np.linalg.norm(offsets - along @ edges, axis=(2, 3)) < cells.tolerance
    is_simplex = facets.shape[1] == cells.dim
    reach = along.sum(axis=3) if is_simplex else along.max(axis=3)
    inside = (along > -1e-9).all(axis=3) & (reach < 1 + 1e-9)
    return (in_plane & inside[:, :, 0]).any(axis=1)
