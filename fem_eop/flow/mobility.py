"""The user's mobility, as symmetric blocks that couple fields and directions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from fem_eop._arguments import is_list, per_field
from fem_eop.algebra.graph import ZERO, Node
from fem_eop.flow.checks import checked_expression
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
    count, dimension = len(conserved), symbols.dimension
    rows = per_field("mobility", mobility, count, several)
    if any(map(is_list, rows)):
        if not all(is_list(row) and len(row) == count for row in rows):
            raise ValueError(f"A nested mobility must be a {count}×{count} matrix of lists.")
    else:
        rows = [[entry if i == j else 0 for j in range(count)] for i, entry in enumerate(rows)]

    def translated(entry: Any, is_conserved: bool) -> dict[tuple[Derivative, ...], Node]:
        """The components that are not 0. A scalar's is called ()."""
        if isinstance(entry, int) and entry == 0:
            return {}
        shapes = [(), (dimension, dimension)] if is_conserved else [()]
        value = checked_expression("mobility", entry, symbols.fields, shapes)
        parts = {at: translate(value[at], symbols) for at in np.ndindex(value.ufl_shape)}
        return {tuple(SLOPES[a] for a in at): h for at, h in parts.items() if h is not ZERO}

    entries = [
        [translated(e, kind) for e in row] for row, kind in zip(rows, conserved, strict=True)
    ]
    couples = np.array([list(map(bool, row)) for row in entries])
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
        if any(at for i in fields for j in fields for at in entries[i][j]):
            axes = SLOPES[:dimension]
        slots = tuple((field, axis) for field in fields for axis in axes)
        matrix = [
            [entries[i][j].get((a, b), entries[i][j].get((), ZERO) * (a == b)) for j, b in slots]
            for i, a in slots
        ]
        blocks.append(MobilityBlock(slots, matrix))
    return blocks
