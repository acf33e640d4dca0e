"""The eigenvectors of −Δ on a box, as products of those of its axes."""

from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from fem_eop import _sizes
from fem_eop.discrete.space.space import Space
from fem_eop.native.library import load
from fem_eop.native.lines import SOURCES, Chain, Factor, Lines
from fem_eop.petsc.krylov import Action
from fem_eop.solvers.box.axes import Axis, dense_axis, spectral_axis
from fem_eop.solvers.box.grid import Grid, Side
from fem_eop.solvers.box.slabs import Recut, share_of

_ROUNDING = 1e-12


class Eigenbasis:
    """Transforms the slabs of a grid.

    The modes form an array whose first axis is the box's last, and whose second is cut among ranks.

    Attributes:
        order: The axis of the box that each of the array's stands for.
        shape: That of this rank's modes, and `whole` that of all.
        eigenvalues: Those of each axis of the box, shaped to broadcast.
        mass_inverse: Takes an owned dual to values, if a weight makes the mass matrix dense.
        is_first: Whether the first mode is on this rank. With no side held, it is the mean.
    """

    def __init__(
        self, grid: Grid, axes: Sequence[Axis], mass_inverse: Action | None = None
    ) -> None:
        self.mass_inverse = mass_inverse
        self.grid, self._axes, comm = grid, axes, grid.slabs.comm
        load(comm, *SOURCES.values())
        self.order = np.roll(np.arange(len(axes)), 1).tolist()
        self.whole = tuple(len(axes[axis].eigenvalues) for axis in self.order)
        self.shares = [share_of(n, comm) if k == 1 else slice(n) for k, n in enumerate(self.whole)]
        own = (axes[a].eigenvalues[share] for a, share in zip(self.order, self.shares, strict=True))
        spectra = np.meshgrid(*own, indexing="ij", sparse=True)
        self.eigenvalues = dict(zip(self.order, spectra, strict=True))
        self.largest = float(sum(axis.eigenvalues.max() for axis in axes))
        self.shape, self.is_first = np.broadcast(*spectra).shape, comm.rank == 0
        self._recut = Recut(comm, (grid.shape[-1], *self.whole[1:]))

    @cached_property
    def laplacian(self) -> np.ndarray:
        """The sum of the `eigenvalues`."""
        return reduce(np.add, self.eigenvalues.values())

    def forward(self, slab: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
        """The coefficients of the modes."""
        given = Lines.COLUMNS if slab.dtype == dtype else Lines.DOUBLE_COLUMNS
        for axis in self._axes[:-1]:
            slab, given = axis.forward(slab, dtype, given, Lines.ROWS), Lines.COLUMNS
        modes = self._axes[-1].forward(self._recut.forward(slab), dtype, given, Lines.COLUMNS)
        return modes.reshape(self.shape)

    def back(self, modes: np.ndarray, in_doubles: bool = True) -> np.ndarray:
        """The inverse of `forward`."""
        dtype, wanted = modes.dtype.type, [Lines.COLUMNS] * 3
        wanted[0] = Lines.DOUBLE_COLUMNS if in_doubles else Lines.COLUMNS
        *others, (last, layout) = zip(self._axes, wanted, strict=False)
        values = self._recut.back(last.back(modes, dtype, Lines.COLUMNS, layout))
        for axis, layout in reversed(others):
            values = axis.back(values, dtype, Lines.ROWS, layout)
        return values.ravel()

    def filtered(self, owned: np.ndarray, factors: np.ndarray | float) -> np.ndarray:
        """Values at the owned dofs, with each mode multiplied by its factor."""
        modes = self.forward(self.grid.slabs.from_dofs(owned))
        modes *= factors
        return self.grid.slabs.to_dofs(self.back(modes))

    def trace(self, side: Side) -> np.ndarray:
        """The values of all modes of an axis at one of its ends."""
        (axis, end), layouts = side, (Lines.COLUMNS, Lines.COLUMNS)
        node = np.zeros(self.grid.shape[axis])
        node[-end] = 1
        weighed = self._axes[axis].forward(node, np.float64, *layouts)
        # That is the trace times the node's mass, and the squares of the trace sum to 1/mass.
        return weighed.ravel() / np.vdot(weighed, weighed) if weighed.any() else weighed.ravel()


def eigenbasis(space: Space, grid: Grid, held: set[Side]) -> Eigenbasis | None:
    """With the value 0 on the `held` sides. None if an axis is too long, or if a weight forbids."""
    ends = [((axis, 0) in held, (axis, 1) in held) for axis in range(len(grid.shape))]
    if space.problem.weight is not None:
        return None if held else _weighted(space, grid)
    axes = [
        spectral_axis(widths, grid.degree, periodic, own, is_alone=len(ends) == 1)
        for widths, periodic, own in zip(grid.widths, grid.periodic, ends, strict=True)
    ]
    return Eigenbasis(grid, list(filter(None, axes))) if all(axes) else None


def _weighted(space: Space, grid: Grid) -> Eigenbasis | None:
    """The weight must be a product of one factor for each axis."""
    if max(grid.shape) > _sizes.WEIGHTED_AXIS:
        return None
    layout, mass, stiffness = space.layout, space.mass.matrix[1], space.stiffness.matrix[1]
    share, axes, inverses = space.volume ** (1 / len(grid.shape) - 1), [], []
    indices = layout.share(np.array(np.unravel_index(grid.places, grid.shape), float)).astype(int)
    for size, index in zip(grid.shape, indices, strict=True):
        # Fields that vary along this axis alone.
        spread = sparse.eye_array(size, format="csr")[index]
        own = [share * layout.sum((spread.T @ x @ spread).toarray()) for x in (mass, stiffness)]
        axes.append(dense_axis(own[0], own[1], (False, False)))
        units = np.sqrt(np.outer(own[0].diagonal(), own[0].diagonal()))
        matrices = np.linalg.inv(own[0] / units) / units, np.eye(size)
        inverses.append(Axis(np.zeros(size), *(Chain([Factor.dense(x)]) for x in matrices)))
    inverse = Eigenbasis(grid, inverses)
    probe = np.random.default_rng(layout.comm.rank).normal(size=(1, layout.owned))
    dual = layout.gather((mass @ layout.share(probe)[0])[None])[0]
    if not layout.max([np.abs(inverse.filtered(dual, 1.0) - probe).max(initial=0)])[0] < _ROUNDING:
        return None
    return Eigenbasis(grid, axes, partial(inverse.filtered, factors=1.0))
