"""The values of a Function or an expression at points."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fem_eop._parallel import anywhere, lasting_copy, together
from fem_eop.algebra.kernel import Kernel
from fem_eop.flow.limits import shallow_enough
from fem_eop.flow.symbols import Symbols
from fem_eop.flow.translation import translate
from fem_eop.io import elements
from fem_eop.io.exchange import sums
from fem_eop.io.items import Item, coefficients, evaluate, is_nodal
from fem_eop.io.locate import containing
from fem_eop.mesh.cells import axis_count

# In a distorted cell a gradient is no polynomial, and is followed with this many degrees more.
_EXTRA_DEGREES = 4


def probe(item: Any, points: Any) -> np.ndarray:
    """The values of a Function or a UFL expression at points. Collective.

    Where cells meet, a value that jumps is the mean over those cells.

    Args:
        item: A scalar, a vector or a tensor.
        points: A row for each, with the mesh's number of coordinates or with three. All ranks
            give the same points.

    Returns:
        A row for each point, with the item's shape, and NaN outside the mesh. It is equal on all
        ranks.
    """
    given = Item("The item to probe", item)
    mesh, comm = given.mesh, lasting_copy(given.mesh.comm)
    with together(comm):
        x = _checked_points(points, axis_count(mesh))
    if comm.size > 1 and anywhere(comm, not np.array_equal(comm.bcast(x), x)):
        raise ValueError("probe needs the same points on all ranks: broadcast them first.")
    which, cells, reference = containing(mesh, x)
    values = given.with_limits(_evaluator(given, cells), reference)
    with np.errstate(invalid="ignore"):
        totals = comm.allreduce(sums(which, np.insert(values, 0, 1, axis=1), len(x)))
        return (totals[:, 1:] / totals[:, :1]).reshape(len(x), *given.shape)


def _checked_points(points: Any, dimension: int) -> np.ndarray:
    try:
        x = np.array(points, float, ndmin=1)
    except (TypeError, ValueError):
        raise TypeError("points must be an array of numbers, with a row for each point.") from None
    if x.ndim == 1:
        x = x.reshape(-1, dimension) if dimension == 1 or not len(x) else x[None]
    if x.ndim != 2 or x.shape[1] not in (dimension, 3):
        raise ValueError(
            f"points has the shape {x.shape}, but needs a row for each point, with "
            f"{' or '.join(map(str, sorted({dimension, 3})))} coordinates."
        )
    if not np.isfinite(x).all():
        raise ValueError("points holds NaN or infinity: give finite coordinates.")
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1])))


@shallow_enough()
def _evaluator(item: Item, cells: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """What takes a reference point in each of `cells` to a row of values.

    DOLFINx compiles an expression for fixed points. So it gives only the Functions, slopes and
    coordinates in it, which are polynomials in a cell, and the rest is computed from those.
    """
    expression, symbols = item.up_to_date(), Symbols(item.mesh)
    if is_nodal(expression):
        return _polynomial(expression, item, cells)
    parts = [expression[at] if at else expression for at in np.ndindex(item.shape)]
    kernel = Kernel([translate(part, symbols) for part in parts])
    varying = [leaf for leaf in kernel.data if leaf.varies]
    uniform = {leaf: symbols.constant(leaf) for leaf in kernel.data if not leaf.varies}
    polynomials = [_polynomial(symbols.data[leaf], item, cells) for leaf in varying]

    def at(reference: np.ndarray) -> np.ndarray:
        data = {leaf: f(reference)[:, 0] for leaf, f in zip(varying, polynomials, strict=True)}
        values = kernel([], kernel.prepare(uniform | data))
        return np.column_stack([np.broadcast_to(value, len(cells)) for value in values])

    return at


def _polynomial(leaf: Any, item: Item, cells: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    if is_nodal(leaf):
        element, nodal = leaf.function_space.element.basix_element, coefficients(leaf, cells)
    else:
        is_affine = item.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        degree = item.degree if is_affine else item.degree + _EXTRA_DEGREES
        element = elements.lagrange(item.mesh.topology.cell_name(), degree, "gll_warped")
        nodal = evaluate(leaf, item.mesh, cells, element.points)
    return lambda reference: np.einsum("pn,pnc->pc", elements.basis_at(element, reference), nodal)
