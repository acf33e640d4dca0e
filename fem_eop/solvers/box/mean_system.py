"""One field's system on a box, with mean coefficients, and its exact inverse.

On each mode the mobility times the step is a number G, and the energy's Hessian a number K. The
condensed system is then σ = 1 + GK, with more in place of the 1 if there is feedback.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_eop.discrete.space.blocks import MU, OMEGA, PHI, Role
from fem_eop.discrete.space.dirichlet import Dirichlet
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.system import System
from fem_eop.petsc.krylov import Krylov
from fem_eop.petsc.options import Options
from fem_eop.solvers.box.condensed import condense, reacts
from fem_eop.solvers.box.eigenbasis import Eigenbasis, eigenbasis
from fem_eop.solvers.box.grid import Grid, Side
from fem_eop.solvers.box.walls import Reactions, Wall, corner_solver

# The response to a change of curvature, up to which a mean system is kept.
_NEAR = 0.01


@dataclass(frozen=True)
class Frame:
    """The modes of one field, and its sides with Dirichlet values.

    Attributes:
        walls: Those that the modes do not fit, and `corners` the solver for any that meet.
        held: The places in the slab at which φ has a value, and `idle` where μ has one too.
        local: Those of `held` at which μ acts on its own node alone.
    """

    basis: Eigenbasis
    walls: list[Wall]
    corners: Krylov | None
    held: np.ndarray
    idle: np.ndarray
    local: np.ndarray


def frames(space: Space, grid: Grid, options: Options) -> list[Frame] | str:
    """One for each field, or the reason why a field has none."""
    problem, widths = space.problem, space.problem.components.widths
    phi, mu = (Dirichlet(space.layout, x, widths).fixed for x in (problem.bcs, problem.mu_bcs))
    bases: dict[frozenset[Side], Eigenbasis | None] = {}
    result, owned = [], space.layout.owned
    for field, has_reactions in enumerate(reacts(space)[:, 0]):
        of_phi, of_mu = (grid.sides_of(marks[field, :owned]) for marks in (phi, mu))
        if of_phi is None or of_mu is None:
            return "a Dirichlet condition covers only a part of a side"
        if of_phi | of_mu and not space.mass.is_diagonal:
            return "the flow has both a weight and a Dirichlet condition"
        if of_phi & of_mu and (OMEGA, field) in space.blocks:
            return "a field with Δφ in the energy has values for both φ and μ on one side"
        zero = of_phi & of_mu if has_reactions else of_phi
        if (key := frozenset(zero)) not in bases:
            bases[key] = eigenbasis(space, grid, zero)
        if (basis := bases[key]) is None:
            return "an axis is too long for its unequal cells, or the weight does not suit a box"
        walls = [Wall(basis, side, side in of_phi) for side in sorted((of_phi | of_mu) - zero)]
        held, idle = grid.on(of_phi), grid.on(of_phi) & grid.on(of_mu)
        local = held & ~idle & ~has_reactions
        result.append(
            Frame(
                basis,
                walls,
                corner_solver(walls, options),
                *map(np.flatnonzero, (held, idle, local)),
            )
        )
    return result


class MeanSystem:
    """Its unknown and its equations are those of `Condensed`, on the slab.

    Attributes:
        curvature: The constant that stands for the well's curvature in K.
        wall_unit: See `Condensed`.
        largest: About the largest σ.
        gain: The largest G/σ.
    """

    def __init__(self, frame: Frame, system: System, field: int, is_shifted: bool) -> None:
        """If `is_shifted`, σ is kept from 0 by a greater curvature, and not by cutting it off."""
        space, basis = system.space, frame.basis
        self._frame, self._field, self._blocks = frame, field, space.blocks
        self._means, self._is_shifted = system.means, is_shifted
        own, mu = (space.blocks.row(role, field) for role in (PHI, MU))
        self.curvature = -float(system.means[mu, own, 0])
        first, ease, stiffness = self._symbols(basis.eigenvalues, basis.laplacian)
        symbol = np.broadcast_to(first + ease * stiffness, basis.shape)
        # The mean of a concave energy says little about the patterns that it has formed.
        least = 0.5 * (min(abs(system.means[own, own, 0]), 1) or 1)
        if space.layout.max([-symbol.min(initial=np.inf)])[0] > -least:
            if is_shifted:
                lacking = np.max((least - symbol) / ease, initial=0, where=symbol < least)
                shift = float(space.layout.max([lacking])[0])
                self.curvature, stiffness = self.curvature + shift, stiffness + shift
                symbol = symbol + shift * ease
            symbol = np.maximum(symbol, least)
        inverse = 1 / symbol
        self.keeps_mean = _keeps_mean(system, field)
        if self.keeps_mean and basis.is_first:
            # The mean is known, and at long steps rounding would swamp its equation.
            inverse.flat[0] = 0

        shortest = dict.fromkeys(basis.eigenvalues, basis.largest / len(basis.order))
        one, most_ease, most_stiffness = map(abs, self._symbols(shortest, basis.largest))
        self.largest = float(one + most_ease * most_stiffness)
        self.wall_unit = float(1 / (most_ease or 1) + reacts(space)[field, 0] * most_stiffness)
        self._for_walls: Any = (ease, stiffness) if frame.walls else None
        self._inverse = inverse
        self._yielding = ease * inverse
        if system.boundary.face:
            # No force changes a conserved mean, so that counts as the longest wave.
            easiest = -space.layout.max([-np.min(ease, where=ease > 0, initial=np.inf)])[0]
            self._resistance = symbol / np.maximum(ease, easiest)
        self.gain = float(space.layout.max([self._yielding.max(initial=0)])[0])
        self._by_type: dict[Any, tuple[np.ndarray, Reactions | None]] = {}

    def serves(self, system: System) -> bool:
        """Whether it is also that of another pointwise system, whose remainder takes the rest."""
        blocks, field = self._blocks, self._field
        rows = [row for row, block in enumerate(blocks) if block.field == field]
        change = system.means - self._means
        is_near = (
            abs(change[at := (blocks.row(MU, field), blocks.row(PHI, field), 0)]) * self.gain
            < _NEAR
        )
        change[at] = 0
        is_alike = self._is_shifted and self.keeps_mean == _keeps_mean(system, field)
        return is_alike and is_near and not change[np.ix_(rows, rows)].any()

    def solve(self, misfit: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
        """The unknown that would cause this misfit."""
        frame = self._frame
        result = self._solved(frame.basis.forward(misfit, dtype), self._inverse)
        result[frame.local] = misfit[frame.local]
        return result

    def force(self, change: np.ndarray) -> np.ndarray:
        """The addition to μ that would undo this y, at the owned dofs. Walls are left aside."""
        return self._frame.basis.filtered(change, self._resistance)

    def respond(self, potential: np.ndarray) -> np.ndarray:
        """`solve`, for the misfit that an addition to μ causes. That is in `wall_unit`s."""
        modes = self._frame.basis.forward(potential, dtype := potential.dtype.type)
        return self._solved(modes, self._in(dtype)[0], in_doubles=potential.dtype == float)

    def _solved(
        self, modes: np.ndarray, factors: np.ndarray, in_doubles: bool = True
    ) -> np.ndarray:
        frame = self._frame
        reactions = self._in(modes.dtype.type)[1] if frame.walls else None
        given = [0.0 if wall.holds_phi else wall.values(modes) for wall in frame.walls]
        modes *= factors
        if reactions:
            # y is 0 on φ's walls, and r elsewhere.
            modes += reactions.correct(modes, given)
        result = frame.basis.back(modes, in_doubles)
        result[frame.idle] = result[frame.local] = 0
        return result

    def _in(self, dtype: Any) -> tuple[np.ndarray, Reactions | None]:
        if dtype not in self._by_type:
            # In the wall's unit, these are within the range of single precision.
            unit, reactions = self.wall_unit, None
            if walls := self._frame.walls:
                given = self._for_walls[0] * unit, self._for_walls[1] / unit, self._inverse
                reactions = Reactions(
                    walls, self._frame.corners, *(np.asarray(x, dtype) for x in given)
                )
            self._by_type[dtype] = np.asarray(self._yielding * unit, dtype), reactions
        return self._by_type[dtype]

    def _symbols(self, eigenvalues: dict[int, Any], laplacian: Any) -> tuple[Any, Any, Any]:
        """The 1, G and K."""
        blocks, field = self._blocks, self._field

        def block(row: Role, column: Role) -> Any:
            if (row, field) not in blocks or (column, field) not in blocks:
                return None
            value, *slopes = self._means[blocks.row(row, field), blocks.row(column, field)]
            if max(slopes) != min(slopes):
                return sum((slopes[axis] * each for axis, each in eigenvalues.items()), value)
            if slopes[0]:
                return value + slopes[0] * laplacian if value else slopes[0] * laplacian
            return value or None

        alone = {PHI: None, MU: 1.0}
        stiffness = condense(lambda a, b: alone.get(b) if a is PHI else block(a, b))
        first, ease, stiffness = (
            0.0 if x is None else x for x in (block(PHI, PHI), block(PHI, MU), stiffness)
        )
        return first, ease, stiffness


def _keeps_mean(system: System, field: int) -> bool:
    is_closed = system.space.problem.is_closed[field]
    return bool(is_closed) and not (system.terms.outflow or system.boundary.face)
