"""A chain of block matrices, applied to all lines of an array in single or double precision."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fem_eop.native.library import address, bound, in_each_precision, kernel

SOURCES = in_each_precision("lines")
# As in `lines.c`, with the widest vectors.
_ROWS, _ALIGNMENT, _LINE_BYTES = 4, 64, 192


class Lines(IntEnum):
    """How a 2D array holds its lines. `DOUBLE_COLUMNS` are doubles, whatever the chain works in."""

    COLUMNS = 0
    DOUBLE_COLUMNS = 1
    ROWS = 2


class Factor(NamedTuple):
    """A matrix of equal dense blocks, of which no two share a row or a column.

    Attributes:
        entries: Of shape (blocks, rows, columns).
        rows: Where each block's rows lie, and `columns` likewise. Those at −1 do not count.
    """

    entries: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    @staticmethod
    def dense(matrix: np.ndarray) -> "Factor":
        return Factor(matrix[None], *(np.arange(size)[None] for size in matrix.shape))

    def transposed(self) -> "Factor":
        return Factor(self.entries.mT, self.columns, self.rows)


class Chain:
    """The product of some factors, of which the first acts first. None may lack a row."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.sizes = int(factors[0].columns.max()) + 1, int(factors[-1].rows.max()) + 1
        # Two more rows: one takes what does not count, and one is 0.
        self._room = max(self.sizes[0], *(int(each.rows.max()) + 1 for each in factors)) + 2
        self._count, plan, entries = len(factors), list[Any](), []
        for matrix, rows, columns in factors:
            padding = (0, -rows.shape[1] % _ROWS)
            rows = np.pad(rows, ((0, 0), padding), constant_values=-1)
            places = [np.where(x < 0, self._room - k, x) for x, k in ((columns, 1), (rows, 2))]
            plan += [[*rows.shape, columns.shape[1]], np.hstack(places).ravel()]
            strips = np.pad(matrix, ((0, 0), padding, (0, 0)))
            entries.append(strips.reshape(-1, _ROWS, columns.shape[1]).mT.ravel())
        self._plan = np.concatenate(plan).astype(np.int32)
        self._entries = np.concatenate(entries)
        self._calls: dict[Any, Callable[..., None]] = {}

    def __call__(self, values: np.ndarray, dtype: Any, given: Lines, wanted: Lines) -> np.ndarray:
        """The lines of `values` times the chain, computed in `dtype`."""
        if dtype not in self._calls:
            fixed = bound(
                self._count,
                self._plan,
                self._entries.astype(dtype, copy=False),
                *self.sizes,
                self._room,
                self._scratch,
            )
            self._calls[dtype] = partial(kernel(SOURCES[dtype], "transform"), *fixed)
        values = np.ascontiguousarray(values, float if given is Lines.DOUBLE_COLUMNS else dtype)
        lines, after = values.size // self.sizes[0], self.sizes[1]
        shape = (lines, after) if wanted is Lines.ROWS else (after, lines)
        result = np.empty(shape, float if wanted is Lines.DOUBLE_COLUMNS else dtype)
        self._calls[dtype](lines, given, values, wanted, result)
        return result

    @cached_property
    def _scratch(self) -> np.ndarray:
        memory = np.zeros(2 * self._room * _LINE_BYTES + _ALIGNMENT, np.uint8)
        return memory[-address(memory) % _ALIGNMENT :]
