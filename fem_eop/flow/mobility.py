"""The user's mobility, as symmetric blocks that couple fields and directions."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from fem_eop._arguments import is_list, per_field
from fem_eop.algebra.graph import ZERO, Node
from fem_eop.flow.checks import checked_expression
from fem_eop.flow.components import entries, row_table
from fem_eop.flow.derivative import GRADIENT, SLOPES, VALUE, Derivative
from fem_eop.flow.symbols import Symbols
from fem_eop.flow.translation import translate


@dataclass(frozen=True)
class MobilityBlock:
    """The dissipation Σ `matrix`[i][j] ∂μ_i ∂μ_j, where `slots`[i] is (field, derivative)."""

    slots: tuple[tuple[int, Derivative], ...]
    matrix: list[list[Node]]

    @property
    def formulas(self) -> list[Node]:
        """The entries, row by row."""
        return [entry for row in self.matrix for entry in row]


def mobility_blocks(
    mobility: Any, conserved: Sequence[bool], symbols: Symbols, several: bool
) -> list[MobilityBlock]:
    """One block for each set of fields that the mobility couples."""
    rows, dimension = _by_components(mobility, symbols, several), symbols.dimension

    def translated(entry: Any, is_conserved: bool) -> dict[tuple[Derivative, ...], Node]:
        """The components that are not 0. A scalar's is called ()."""
        if isinstance(entry, int) and entry == 0:
            return {}
        shapes = [(), (dimension, dimension)] if is_conserved else [()]
        value = checked_expression("mobility", entry, symbols.fields, shapes)
        parts = {at: translate(value[at], symbols) for at in np.ndindex(value.ufl_shape)}
        return {tuple(SLOPES[a] for a in at): h for at, h in parts.items() if h is not ZERO}

    known = [[translated(e, kind) for e in row] for row, kind in zip(rows, conserved, strict=True)]
    couples = np.array([list(map(bool, row)) for row in known])
    groups, labels = connected_components(couples, directed=False)
    blocks = []
    for group in range(groups):
        fields = np.flatnonzero(labels == group).tolist()
        if len({conserved[field] for field in fields}) > 1:
            raise ValueError(
                "A mobility that couples a conserved field to one that is not is not supported: "
                "set those entries to 0."
            )
        axes: Sequence[Derivative] = [GRADIENT if conserved[fields[0]] else VALUE]
        if any(at for i in fields for j in fields for at in known[i][j]):
            axes = SLOPES[:dimension]
        slots = tuple((field, axis) for field in fields for axis in axes)
        matrix = [
            [known[i][j].get((a, b), known[i][j].get((), ZERO) * (a == b)) for j, b in slots]
            for i, a in slots
        ]
        blocks.append(MobilityBlock(slots, matrix))
    return blocks


def _by_components(mobility: Any, symbols: Symbols, several: bool) -> list[list[Any]]:
    """The matrix with a row and a column for each component."""
    fields, components = symbols.fields, symbols.components
    rows, count = per_field("mobility", mobility, len(fields), several), len(fields)
    if not any(map(is_list, rows)):
        rows = [[entry if i == j else 0 for j in range(count)] for i, entry in enumerate(rows)]
    if not all(is_list(row) and len(row) == count for row in rows):
        raise ValueError(f"A nested mobility must be a {count}×{count} matrix of lists.")
    matrix: list[list[Any]] = [[0] * len(components) for _ in components.names]
    for (i, a), (j, b) in product(enumerate(fields), repeat=2):
        for (k, m), entry in _between(rows[i][j], a, b, symbols).items():
            matrix[components.starts[i] + k][components.starts[j] + m] = entry
    return matrix


def _between(entry: Any, a: Any, b: Any, symbols: Symbols) -> dict[tuple[int, ...], Any]:
    """The mobility between the components of two fields, where it is not 0."""
    shape = a.ufl_shape
    if not (shape or b.ufl_shape):
        return {(0, 0): entry}
    if isinstance(entry, int | float) and entry == 0:
        return {}
    if not np.array_equal(row_table(a), row_table(b)):
        raise ValueError(
            f"The mobility couples {a.name!r} to {b.name!r}, which is of another shape or "
            "symmetry. That is not supported: set those entries to 0."
        )
    shapes = [(), 2 * shape] if len(shape) == 1 else [()]
    value = checked_expression(f"The mobility of {a.name!r}", entry, symbols.fields, shapes)
    if value.ufl_shape:
        return {at: value[at] for at in np.ndindex(value.ufl_shape)}
    # The energy's derivative by an entry that stands twice is twice its μ.
    return {(k, k): value / len(same) for k, same in enumerate(entries(a))}
