"""Approximate inverses of the stiffness of the Functions in equilibrium.

Each takes duals to fields. A tiny shift makes the stiffness regular where it leaves motions free.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_eop.discrete.energy.coupling import Coupling
from fem_eop.discrete.energy.free_motions import rigid_motions
from fem_eop.discrete.space.operators import Operator
from fem_eop.discrete.space.space import Space
from fem_eop.petsc.krylov import Krylov, preconditioner
from fem_eop.petsc.options import Options
from fem_eop.solvers.box.eigenbasis import Eigenbasis, eigenbasis
from fem_eop.solvers.box.grid import Grid, find_grid
from fem_eop.solvers.equilibrium.waves import Waves
from fem_eop.solvers.lu.factorisation import (
    lacks_parallel_lu,
    lu_options,
    pivoting_lu,
    relative_size,
)
from fem_eop.solvers.multigrid.cycles import cycle_for

_SHIFT = 1e-11
# Beyond this contrast, mean coefficients would hide the error in the soft parts.
_MOST_CONTRAST = 10
# An LU is kept far longer than a step's, so it pays up to this relative size.
_WORTH_AN_LU, _LAST_RESORT = 2, 10
# An aggregate too small to rotate leaves a zero on the coarse diagonal, which SOR cannot take.
_FOR_ROTATIONS = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "jacobi",
}


@dataclass(frozen=True)
class Stiffness:
    """That of the Functions alone, with a row for each component.

    Attributes:
        diagonal: Its size at each dof, and `signs` its sign in each row.
        units: For each row, that in which the mean diagonal is of one size.
    """

    operator: Operator
    diagonal: np.ndarray
    signs: np.ndarray
    units: np.ndarray
    fixed: np.ndarray


class Inverse(Protocol):
    def __call__(self, duals: np.ndarray) -> np.ndarray: ...

    def destroy(self) -> None: ...


type Builder = Callable[[Stiffness], Inverse | None]


def builders(space: Space, options: Options, count: int, coupling: Coupling) -> list[Builder]:
    """What builds each inverse that can serve `count` rows, the best first. Some may decline."""
    lu, multigrid = partial(_lu, space, options), partial(_Cycles, space, options)
    if any(map(coupling.is_multiplier, space.symbols.unknowns)):
        return [partial(lu, needs_pivots=True)]
    if options.named.get("pc_type") == "lu":
        return [lu]
    if any(name.startswith("cycle_") for name in options.named):
        return [multigrid]
    size = relative_size(space, count)
    found = find_grid(space) if space.problem.weight is None else None
    grid = found if isinstance(found, Grid) else None
    has_lu = not lacks_parallel_lu(space)
    has_waves = grid and not coupling.bcs and Waves.fits(grid, count)
    offers = [
        has_waves and grid and partial(_for_means, space, partial(_waves, grid)),
        size <= _WORTH_AN_LU and has_lu and lu,
        grid and partial(_for_means, space, partial(_axes, grid)),
        multigrid,
        size <= _LAST_RESORT and lu,
    ]
    return [offer for offer in offers if offer]


def _for_means(
    space: Space, build: Callable[..., Inverse | None], given: Stiffness
) -> Inverse | None:
    """An inverse of the nearest stiffness with constant coefficients, if that is near."""
    if any(
        entry.term.points.region.on_boundary and not entry.term.points.is_empty
        for entry in given.operator
    ):
        return None
    mean = given.operator.averaged(space.bulk, space.layout, space.volume)
    ratios = given.diagonal / np.abs(space.layout.assemble(mean.main_diagonal(given.fixed.shape)))
    most, least = space.layout.max(np.max([ratios, -ratios], axis=2, initial=-np.inf))
    is_near = np.all(most <= _MOST_CONTRAST * -least)
    return build(space, mean, given) if is_near else None


def _waves(grid: Grid, space: Space, mean: Operator, given: Stiffness) -> Inverse:
    return Waves(grid, space.layout, mean, given.diagonal, _SHIFT * given.signs[:, 0])


def _axes(grid: Grid, space: Space, mean: Operator, given: Stiffness) -> Inverse | None:
    """None unless each component is held on whole sides, or not at all."""
    bases = []
    for marks in given.fixed[:, : space.layout.owned]:
        if (sides := grid.sides_of(marks)) is None or not (basis := eigenbasis(space, grid, sides)):
            return None
        bases.append(basis)
    return _Axes(bases, space, mean, given)


class _Axes:
    """On any box: each component by its own diagonal block, in the axes' eigenvectors."""

    def __init__(
        self, bases: list[Eigenbasis], space: Space, mean: Operator, given: Stiffness
    ) -> None:
        self._bases, self._layout, self._factors = bases, space.layout, []
        self._mass = space.mass_diagonal[: space.layout.owned]
        means = space.layout.sum(mean.integrals(len(given.signs), space.symbols.dimension))
        for row, (basis, (sign,)) in enumerate(zip(bases, given.signs, strict=True)):
            value, *slopes = np.abs(means[row, row]) / space.volume
            # A direction without stiffness of its own must not be magnified.
            slopes = np.maximum(slopes, 1e-3 * max(slopes))
            symbol = value + sum(slopes[a] * each for a, each in basis.eigenvalues.items())
            (least,) = -space.layout.max([-symbol.min(initial=np.inf, where=symbol > 0)])
            self._factors.append(sign / np.maximum(symbol, least))

    def __call__(self, duals: np.ndarray) -> np.ndarray:
        loads = self._layout.gather(duals) / self._mass
        fields = map(Eigenbasis.filtered, self._bases, loads, self._factors)
        return self._layout.share(np.array(list(fields)))

    def destroy(self) -> None:
        pass


class _Petsc:
    """A preconditioner of PETSc's, for some of the rows."""

    def __init__(
        self,
        space: Space,
        given: Stiffness,
        rows: range,
        build: Callable[[PETSc.Mat], Krylov],
    ) -> None:
        self._layout, self.rows = space.layout, rows
        # Entries of about 1, as PETSc judges pivots by their size.
        self._units = given.units[rows] * (space.layout.total / space.volume) ** 0.5
        self._signs, self._free = given.signs[rows], ~given.fixed[rows, : space.layout.owned]
        self._krylov = build(space.layout.to_petsc(self._matrix(given), len(rows)))

    def __call__(self, duals: np.ndarray) -> np.ndarray:
        owned = self._layout.gather(duals) * (self._signs * self._units) * self._free
        result = (
            self._krylov.precondition(owned.T.ravel()).reshape(-1, len(self.rows)).T * self._free
        )
        return self._layout.share(np.multiply(result, self._units, order="C"))

    def destroy(self) -> None:
        self._krylov.destroy()

    def _matrix(self, given: Stiffness) -> sparse.csr_array:
        """With a positive diagonal, and the components of a dof side by side."""
        count, fixed, units = len(self.rows), given.fixed[self.rows], self._units[:, 0]
        shifts = given.diagonal[self.rows] * self._units**2 * np.where(fixed, 1, _SHIFT)
        dofs = np.arange(count * self._layout.owned)
        parts = [(shifts.T.ravel()[dofs], dofs, dofs)]
        operator = given.operator.part(self.rows, self.rows)
        for row, column in operator.by_block:
            block = sparse.coo_array(operator.block(row, column))
            values = block.data * (self._signs[row] * units[row] * units[column])
            values[fixed[row, block.row] | fixed[column, block.col]] = 0
            parts.append((values, block.row * count + row, block.col * count + column))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(fixed.size, fixed.size))


def _lu(space: Space, options: Options, given: Stiffness, needs_pivots: bool = False) -> Inverse:
    rows = range(len(given.signs))
    inner, defaults = options.inner("equilibrium_lu_"), lu_options(space, len(rows))
    defaults = (needs_pivots and pivoting_lu()) or defaults
    return _Petsc(
        space, given, rows, lambda x: preconditioner(space.layout.comm, x, inner, defaults)
    )


class _Cycles:
    """One multigrid cycle for each Function, which knows its rigid motions."""

    def __init__(self, space: Space, options: Options, given: Stiffness) -> None:
        self._parts, start = [], 0
        for unknown in (each for each in space.symbols.unknowns if not each.is_global):
            rows, motions = range(start, start + len(unknown.rows)), rigid_motions(space, unknown)
            self._parts.append(_Petsc(space, given, rows, partial(_cycle, space, options, motions)))
            start = rows.stop

    def __call__(self, duals: np.ndarray) -> np.ndarray:
        return np.vstack([part(duals[part.rows]) for part in self._parts])

    def destroy(self) -> None:
        for part in self._parts:
            part.destroy()


def _cycle(space: Space, options: Options, motions: np.ndarray, matrix: PETSc.Mat) -> Krylov:
    layout = space.layout
    flat = np.array([motion[:, : layout.owned].T.ravel() for motion in motions])
    flat = np.linalg.solve(np.linalg.cholesky(layout.sum(flat @ flat.T)), flat)
    vectors = [matrix.createVecRight() for _ in flat]
    for vector, values in zip(vectors, flat, strict=True):
        vector.array_w[:] = values
    near_null_space = PETSc.NullSpace().create(vectors=vectors, comm=layout.comm)
    matrix.setNearNullSpace(near_null_space)
    for item in (near_null_space, *vectors):
        item.destroy()
    smoother = _FOR_ROTATIONS if len(flat) > matrix.getBlockSize() else {}
    return cycle_for(space, matrix, options, **smoother)
