"""Checks the whole mesh of a file, before DOLFINx gets it and might crash on it."""

import basix
import numpy as np
from scipy.spatial import KDTree

from fem_eop._parallel import warn_here
from fem_eop.mesh.cells import (
    Cells,
    classes,
    facet_parts,
    in_use,
    multiplicity,
    number_places,
    number_sets,
)
from fem_eop.mesh.checks.shapes import cell_shapes, facet_sides

# As a share of an edge's length.
_HANGING = 1e-4


def require_sound(cells: Cells) -> None:
    """Refuse flat, tangled and overlapping cells, and warn of cracks."""
    repeats = (np.diff(np.sort(cells.vertices, axis=1), axis=1) == 0).any(axis=1)
    _refuse(cells, repeats, "has the same node at two corners")
    if cells.degree > 1:
        _refuse(cells, _nonconforming(cells), "and a neighbour disagree on the nodes between them")

    is_affine = cells.degree == 1 and cells.vertices.shape[1] == cells.dim + 1
    degree = 1 if is_affine else 2 * cells.degree
    samples, _ = basix.make_quadrature(basix.CellType[cells.shape], degree)
    shapes = cell_shapes(cells.element, cells.points[:, : cells.gdim], cells.nodes, samples)
    _refuse(cells, shapes.is_flat, "is flat")
    _refuse(cells, shapes.is_tangled, "is tangled")
    facets = number_sets(cells.facets)
    if cells.dim == cells.gdim:
        _refuse(cells, _overlapping(cells, facets, shapes.orientation), "overlaps a neighbour")
    _warn_of_cracks(cells)
    if cells.dim > 1 and len(boundary := cells.facets[np.bincount(facets)[facets] == 1]):
        _warn_of_hanging_nodes(cells, boundary)


def _nonconforming(cells: Cells) -> np.ndarray:
    """Which cells break the rule of one node for each place, on which DOLFINx would crash."""
    places = number_places(cells, cells.element.points)
    node_at = np.empty(places.max() + 1, dtype=np.int64)
    place_of = np.empty(len(cells.points), dtype=np.int64)
    node_at[places], place_of[cells.nodes] = cells.nodes, places
    return ((node_at[places] != cells.nodes) | (place_of[cells.nodes] != places)).any(axis=1)


def _overlapping(cells: Cells, facets: np.ndarray, orientation: np.ndarray) -> np.ndarray:
    """Which cells lie on the same side of a facet as another."""
    sides = facet_sides(cells.cell_type, cells.vertices, orientation)
    half_facets = 2 * facets + sides.ravel()
    return (np.bincount(half_facets)[half_facets] > 1).reshape(sides.shape).any(axis=1)


def _refuse(cells: Cells, faulty: np.ndarray, fault: str) -> None:
    if faulty.any():
        raise ValueError(
            f"the cell at {cells.place(cells.vertices[faulty.argmax()])} {fault} "
            f"({faulty.sum()} of {faulty.size} cells). Repair the mesh, or generate it again"
        )


def warn_if_cut_short(cells: Cells, node_count: int) -> None:
    """Look for the traces of missing cells, where a file does not say how many there are."""
    is_used = np.isin(np.arange(node_count), cells.nodes)
    # A few unused nodes are usual, such as the centres of arcs, but meshers list those first.
    if is_used.mean() < 0.9 or not is_used[-1]:
        trace = f"{np.sum(~is_used)} of its {node_count} nodes are in no cell"
    elif (gap := _gap(cells)) is not None:
        trace = f"a cell seems to be missing at {cells.place(gap)}"
    else:
        return
    warn_here(f"The mesh file has no end mark, and {trace}. Check that it is complete.")


def _gap(cells: Cells) -> np.ndarray | None:
    """Some vertices where the boundary touches itself, or encloses a single cell."""
    if cells.dim == 1 or len(cells.nodes) == 1 or not cells.is_boundary.any():
        return None
    facets = cells.facets[cells.is_boundary]
    parts = facet_parts(cells.cell_type, cells.dim - 2)
    ridges = facets[:, parts].reshape(-1, parts.shape[1])
    if len(pinched := ridges[multiplicity(ridges) > 2]):
        return pinched[0]
    chain = np.column_stack([facets[:, :-1].ravel(), facets[:, 1:].ravel()])
    shells = classes(len(cells.points), chain)[facets[:, 0]]
    holes = shells[np.bincount(shells)[shells] == cells.is_boundary.size // len(cells.nodes)]
    return facets[shells == holes[0]] if holes.size else None


def _warn_of_cracks(cells: Cells) -> None:
    vertices = in_use(cells.vertices)
    _, first, counts = np.unique(
        cells.points[vertices], axis=0, return_index=True, return_counts=True
    )
    if (doubled := vertices[first[counts > 1]]).size:
        warn_here(
            f"The mesh has separate nodes at the same point in {doubled.size} places, such as "
            f"{cells.place(doubled[:1])}, and nothing flows across there. Unless these are cracks, "
            "merge the nodes (in Gmsh: `Coherence` or `BooleanFragments`)."
        )


def _warn_of_hanging_nodes(cells: Cells, boundary: np.ndarray) -> None:
    """Where a cell meets two of half its size, all three seem to have a boundary."""
    ends = cells.points[boundary[:, facet_parts(cells.cell_type, 1)].reshape(-1, 2)]
    vertices = np.unique(boundary)
    gaps, nearest = KDTree(cells.points[vertices]).query(ends.mean(axis=1))
    hanging = np.unique(nearest[gaps < _HANGING * np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)])
    if hanging.size:
        warn_here(
            f"The mesh has {hanging.size} nodes in the middle of a neighbour's edge, such as "
            f"{cells.place(vertices[hanging[:1]])}, and nothing flows across there. If it was "
            "adapted, as by MOOSE, read the coarsest mesh instead, and use an AdaptiveFlow."
        )
