"""The rows of a state: one for a scalar field, and one for each entry that a tensor stores."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem


def row_table(given: Any) -> np.ndarray:
    """For each entry of a Function or a Constant, the number of the component that stores it."""
    table = np.arange(math.prod(given.ufl_shape)).reshape(given.ufl_shape)
    if isinstance(given, fem.Function) and given.ufl_element().is_symmetric:
        # Basix stores the lower triangle, row by row.
        lower = np.tril_indices(len(table))
        table[lower] = table.T[lower] = np.arange(len(lower[0]))
    return table


def entries(given: Any) -> list[list[tuple[int, ...]]]:
    """For each stored component, the entries that it stands for: two in a symmetric tensor."""
    table = row_table(given)
    return [list(map(tuple, np.argwhere(table == k).tolist())) for k in range(table.max() + 1)]


def component_names(label: str, given: Any) -> list[str]:
    return [label + "".join(f"[{i}]" for i in same[0]) for same in entries(given)]


def rows_of(functions: Sequence[fem.Function]) -> list[np.ndarray]:
    """Each component's values, as a view of its Function's."""
    return [row for f in functions for row in f.x.array.reshape(-1, f.function_space.dofmap.bs).T]


def write_rows(functions: Sequence[fem.Function], rows: np.ndarray) -> None:
    for target, values in zip(rows_of(functions), rows, strict=True):
        target[:] = values


class Components:
    """Those of a flow's fields.

    Attributes:
        labels: The fields' names, numbered where they repeat: an unnamed Function is called "f".
        widths: How many rows each field has, and `starts` its first.
        names: That of each row, and `owners` the number of its field.
        entries: Those of its field that a row stands for, and `counts` how many they are. The
            energy's derivative by the row is so many times the μ of the Frobenius norm.
    """

    def __init__(self, fields: Sequence[fem.Function]) -> None:
        given, self.labels = [field.name for field in fields], list[str]()
        for index, name in enumerate(given):
            unique = f"{name}_{index}" if given.count(name) > 1 else name
            while unique in self.labels:
                unique += "_"
            self.labels.append(unique)
        by_field = list(map(entries, fields))
        self.widths = list(map(len, by_field))
        self.starts = [sum(self.widths[:k]) for k in range(len(fields))]
        self.names = [x for each in map(component_names, self.labels, fields) for x in each]
        self.owners = self.each(range(len(fields)))
        self.entries = [same for each in by_field for same in each]
        self.counts = np.array(list(map(len, self.entries)))

    def __len__(self) -> int:
        return len(self.names)

    def each[T](self, values: Sequence[T]) -> list[T]:
        """A value for each row, from one for each field."""
        return [x for x, width in zip(values, self.widths, strict=True) for _ in range(width)]

    def largest(self, values: np.ndarray) -> np.ndarray:
        """For each row, the largest value among its field's, which all have one unit."""
        return np.maximum.reduceat(values, self.starts)[self.owners]

    def write_potentials(self, functions: Sequence[fem.Function], mu: np.ndarray) -> None:
        """Put the energy's derivatives by the rows into Functions like the fields."""
        for target, values, count in zip(rows_of(functions), mu, self.counts, strict=True):
            target[:] = values if count == 1 else values / count
