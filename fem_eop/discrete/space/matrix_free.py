"""What the two kinds of cells share whose derivatives need no matrix."""

from typing import Any

import numpy as np

from fem_eop.native.library import Source, kernel, sized


class DirectCells:
    """Calls the kernels of one C file, whose first arguments are `_cells`."""

    source: Source
    _cells: list[Any]
    _dofs: int
    _points: int

    def sample(self, axis: int, field: np.ndarray) -> np.ndarray:
        """The derivative along an axis, at the points."""
        values = np.empty(self._points)
        self._call("sample", axis, sized(field, self._dofs), values)
        return values

    def test(self, axis: int, weighted: np.ndarray) -> np.ndarray:
        """The transpose of `sample`."""
        dual = np.zeros(self._dofs)
        self._call("test", axis, sized(weighted, self._points), dual)
        return dual

    def _call(self, name: str, *arguments: Any) -> None:
        kernel(self.source, name)(*self._cells, *arguments)
