"""Which cells are flat or tangled, and on which side of each of its facets a cell lies."""

from itertools import combinations, permutations
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import CellType

from fem_eop import _sizes
from fem_eop.mesh.cells import entity_vertices, lagrange

_LEAST_VOLUME = 1e-13
_ROUNDING = 8 * np.finfo(float).eps
# A corner of 180° has no volume. Stored digits, or a fitted curve, take it a little past that.
_STRAIGHT_SLACK, _CURVED_SLACK = 1e-6, 1e-3
# A surface may bend a long way within one cell, so only a normal that turns back has flipped.
_REVERSED = -0.9


class Shapes(NamedTuple):
    """One entry for each cell. On a surface or a curve, the `orientation` means nothing."""

    is_flat: np.ndarray
    is_tangled: np.ndarray
    orientation: np.ndarray


def cell_shapes(
    element: basix.finite_element.FiniteElement,
    points: np.ndarray,
    nodes: np.ndarray,
    samples: np.ndarray,
) -> Shapes:
    """Judge the cells by their Jacobians at the reference points `samples`."""
    gradients = np.ascontiguousarray(element.tabulate(1, samples)[1:, :, :, 0])
    slack = _STRAIGHT_SLACK if element.degree == 1 else _CURVED_SLACK
    coordinates = np.ascontiguousarray(points.T)
    least, greatest, noise = np.empty((3, len(nodes)))
    batch = max(_sizes.CACHED_VALUES // len(samples), 1)
    for start in range(0, len(nodes), batch):
        part = slice(start, start + batch)
        x, noise[part] = _normalised(coordinates.take(nodes[part].T, axis=1), len(gradients))
        volumes = _volumes(gradients[:, None] @ x)
        least[part], greatest[part] = volumes.min(axis=0), volumes.max(axis=0)
    size = np.maximum(greatest, -least)
    return Shapes(
        is_flat=~(size > np.maximum(noise, _LEAST_VOLUME)),
        is_tangled=np.minimum(greatest, -least) > slack * size,
        orientation=greatest > -least,
    )


def _normalised(x: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (axis, node, cell) scaled to cells of unit size, and the volume due to rounding."""
    distance = np.abs(x[:, 0])
    x -= x[:, :1].copy()
    extents = np.abs(x).max(axis=1)
    longest = extents.max(axis=0)
    # Each axis has its own scale where it can, so that a thin film is not flat.
    scales = (extents if dim == len(x) else longest[None]).clip(min=1e-290)
    x /= scales[:, None]
    with np.errstate(over="ignore"):
        return x, (_ROUNDING * np.maximum(distance, longest) / scales).sum(axis=0)


def _volumes(tangents: np.ndarray) -> np.ndarray:
    """Signed volumes (sample, cell), from tangents (direction, axis, sample, cell)."""
    dim, gdim = tangents.shape[:2]
    if dim == gdim == 1:
        return tangents[0, 0]
    if dim == gdim == 2:
        return tangents[0, 0] * tangents[1, 1] - tangents[0, 1] * tangents[1, 0]
    a, b = tangents[0], tangents[min(dim - 1, 1)]
    normal = a if dim == 1 else [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]
    if dim == 3:
        return normal[0] * tangents[2, 0] + normal[1] * tangents[2, 1] + normal[2] * tangents[2, 2]
    sizes = np.sqrt(sum(part * part for part in normal))
    largest = sizes.argmax(axis=0)[None]
    along = sum(part * np.take_along_axis(part, largest, axis=0) for part in normal)
    return np.where(along < _REVERSED * sizes * sizes.max(axis=0), -sizes, sizes)


def facet_sides(cell_type: CellType, vertices: np.ndarray, orientation: np.ndarray) -> np.ndarray:
    """A bool (cell, facet) that differs between two cells on opposite sides of a facet."""
    reference = lagrange(cell_type, 1).points
    dim = reference.shape[1]
    local = entity_vertices(cell_type, dim - 1)
    columns = np.ascontiguousarray(vertices.T)
    orders = np.array(list(permutations(range(local.shape[1]))))
    sides = np.empty((len(local), len(vertices)), dtype=bool)
    for index, corners in enumerate(local):
        # Two cells agree on which vertices of a facet have the lowest numbers. Seen from within
        # each cell, those must turn in opposite senses.
        spokes = reference[corners][np.argsort(orders)[:, :dim]] - reference.mean(axis=0)
        turns = np.zeros(256, dtype=bool)
        turns[_order_codes(list(orders.T))] = np.linalg.det(spokes) > 0
        sides[index] = turns[_order_codes([columns[c] for c in corners])] == orientation
    return sides.T


def _order_codes(columns: list[np.ndarray]) -> np.ndarray:
    """A byte for the order of up to four numbers: many times faster than sorting them."""
    codes = np.zeros(len(columns[0]), dtype=np.uint8)
    for first, second in combinations(columns, 2):
        codes += codes + (first < second)
    return codes
