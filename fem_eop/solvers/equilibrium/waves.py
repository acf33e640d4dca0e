"""The inverse of a stiffness with constant coefficients, on a periodic box of equal cells."""

from math import prod

import numpy as np
from scipy import fft

from fem_eop import _sizes
from fem_eop.discrete.space.layout import Layout
from fem_eop.discrete.space.operators import Operator
from fem_eop.solvers.box.grid import Grid
from fem_eop.solvers.box.slabs import Recut, Slabs


class Waves:
    """An FFT across the cells leaves a small matrix for each wave."""

    @staticmethod
    def fits(grid: Grid, count: int) -> bool:
        """Whether it serves so many rows."""
        are_equal = all(map(grid.has_equal_cells, range(len(grid.shape))))
        is_small = count * grid.degree ** len(grid.shape) <= _sizes.WAVE_CELL
        return all(grid.periodic) and are_equal and is_small

    def __init__(
        self, grid: Grid, layout: Layout, mean: Operator, diagonal: np.ndarray, shift: np.ndarray
    ) -> None:
        """The share `shift` of each row's `diagonal` is added to `mean`."""
        self._layout, self._count = layout, len(diagonal)
        self._cells = cells = tuple(len(widths) for widths in grid.widths)
        self._axes, inner = tuple(range(1, len(cells))), (grid.degree,) * len(cells)
        cell, node = np.divmod(np.unravel_index(grid.places, grid.shape), grid.degree)
        places = np.ravel_multi_index((*cell, *node), (*cells, *inner))
        self._slabs = Slabs(layout.comm, places, (*cells, prod(inner)), axis=0)
        self._width = self._count * prod(inner)
        waves = (*cells[:-1], cells[-1] // 2 + 1) if self._axes else cells
        self._recut = Recut(layout.comm, (*waves, self._width))

        columns = []
        for place in range(self._width):
            impulse = np.zeros((*self._slabs.shape[:-1], self._width))
            if layout.comm.rank == 0:
                impulse.flat[place] = 1
            columns.append(self._transformed(mean.apply(self._rows(impulse))))
        first = self._by_cell(diagonal[:, : layout.owned]).ravel()[: self._width]
        sizes = layout.comm.bcast(first) ** 0.5
        units, shifts = np.outer(sizes, sizes), np.diag(np.repeat(shift, prod(inner)))
        self._inverses = np.linalg.inv(np.stack(columns, axis=-1) / units + shifts) / units

    def __call__(self, duals: np.ndarray) -> np.ndarray:
        waves = (self._inverses @ self._transformed(duals)[..., None])[..., 0]
        waves = self._recut.back(fft.ifft(waves, axis=0, overwrite_x=True))
        values = fft.irfftn(waves, self._cells[1:], self._axes) if self._axes else waves.real
        return self._rows(values)

    def destroy(self) -> None:
        pass

    def _transformed(self, duals: np.ndarray) -> np.ndarray:
        values = self._by_cell(self._layout.gather(duals))
        waves = fft.rfftn(values, axes=self._axes) if self._axes else values
        return fft.fft(self._recut.forward(waves), axis=0, overwrite_x=True)

    def _by_cell(self, owned: np.ndarray) -> np.ndarray:
        slabs = [self._slabs.from_dofs(row).reshape(self._slabs.shape) for row in owned]
        return np.concatenate(slabs, axis=-1)

    def _rows(self, values: np.ndarray) -> np.ndarray:
        slabs = np.split(values, self._count, axis=-1)
        return self._layout.share(np.array(list(map(self._slabs.to_dofs, slabs))))
