"""What the energy leaves free: constants, rigid motions, and unused parts of a Constant."""

from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg

from fem_eop.discrete.energy.finite_strain import Turning
from fem_eop.discrete.space.operators import Entry, Operator
from fem_eop.discrete.space.space import Space
from fem_eop.flow.symbols import Unknown

# A motion is free if its forces are below this share of those that cancel in them.
_FREE = 1e-12
# A net load is rounding below these shares of the stresses and of what cancels in them. Below
# this share of the forces, it is the error of their quadrature.
_OF_STRESSES, _OF_CANCELLED, _OF_FORCES = 1e-8, 1e-12, 1e-3


def rigid_motions(space: Space, unknown: Unknown, displaced: Any = 0.0) -> np.ndarray:
    """A constant in each component, and a displacement's rotations. Each has the unknown's rows."""
    width, layout = len(unknown.rows), space.layout
    motions = list(np.eye(width)[:, :, None] * np.ones(layout.size))
    if not unknown.is_global and width == space.symbols.dimension:
        x = space.positions[:width] + displaced
        for a, b in combinations(range(width), 2):
            motions.append(np.zeros((width, layout.size)))
            motions[-1][a], motions[-1][b] = -x[b], x[a]
    return np.array(motions)


class FreeMotions:
    """The motions that cost no energy and meet the Dirichlet conditions.

    Attributes:
        shapes: They are orthonormal, in a mass matrix weighted by the unknowns' units.
        duals: Their products with that matrix.
    """

    def __init__(
        self,
        space: Space,
        stiffness: Operator,
        diagonal: np.ndarray,
        fixed: np.ndarray,
        units: np.ndarray,
        turning: Turning,
    ) -> None:
        self._space, self._layout, self._diagonal = space, space.layout, diagonal
        candidates, forces, is_scalar = [], [], []
        for unknown in space.symbols.unknowns:
            displaced, loads = turning.get(unknown.rows.start, (0.0, None))
            planes = [None] * len(unknown.rows) + list(combinations(unknown.rows, 2))
            for motion, plane in zip(
                rigid_motions(space, unknown, displaced), planes, strict=False
            ):
                candidates.append(np.zeros(fixed.shape))
                candidates[-1][unknown.rows] = motion
                forces.append(stiffness.apply(candidates[-1]))
                if plane and loads is not None:
                    # A finite rotation turns the forces that are left, which costs nothing.
                    a, b = (row - unknown.rows.start for row in plane)
                    forces[-1][list(plane)] -= [-loads[b], loads[a]]
                is_scalar.append(not unknown.is_global and not unknown.given.ufl_shape)
        triangle, sizes = self._forces(forces, candidates, fixed)
        # A scalar's constant comes first, as only its load may be neutralised.
        levels = _null_space(triangle[:, is_scalar])
        first = np.zeros((len(levels), len(candidates)))
        first[:, is_scalar] = levels
        others = _null_space(np.vstack([triangle, first]))
        self._levels = len(first)
        shapes = np.tensordot(np.vstack([first, others]) / sizes, candidates, 1) * ~fixed
        mass = Operator(Entry(k, k, space.mass, unit**-2) for k, (unit,) in enumerate(units))
        self.shapes = self.duals = shapes
        if len(shapes):
            duals = np.array([mass.apply(shape) for shape in shapes])
            gram = self._layout.sum(np.tensordot(duals, shapes, ((1, 2), (1, 2))))
            inverse = linalg.solve_triangular(
                np.linalg.cholesky(gram), np.eye(len(gram)), lower=True
            )
            self.shapes, self.duals = (np.tensordot(inverse, x, 1) for x in (shapes, duals))

    def __len__(self) -> int:
        return len(self.shapes)

    def net(self, duals: np.ndarray) -> np.ndarray:
        """The load on each motion."""
        return self._layout.sum(np.tensordot(self.shapes, duals, 2))

    def balanced(self, duals: np.ndarray) -> np.ndarray:
        """`duals` less their net load, spread uniformly."""
        return duals - np.tensordot(self.net(duals), self.duals, 1) if len(self) else duals

    def removed(self, rows: np.ndarray) -> np.ndarray:
        """`rows` with a mean of 0 in each motion."""
        if not len(self):
            return rows
        shares = self._layout.sum(np.tensordot(self.duals, rows, 2))
        return rows - np.tensordot(shares, self.shapes, 1)

    def doubtful(self, duals: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Each net load that must not be neutralised, or 0 if it is mere rounding."""
        if len(self) == self._levels:
            return np.zeros(len(self))
        cancelled = (np.abs(rows) * self._diagonal + np.abs(duals))[:, : self._layout.owned]
        floor = self._layout.sum(
            np.tensordot(np.abs(self.shapes[..., : self._layout.owned]), cancelled, 2)
        )
        net = self.net(duals)
        return net * (np.abs(net) > _OF_CANCELLED * floor) * (np.arange(len(self)) >= self._levels)

    def check_balance(self, net: np.ndarray, forces: np.ndarray, stresses: np.ndarray) -> None:
        """Refuse `net` loads that count beside the sizes of the forces and stresses in each row."""
        reach = self._layout.max(np.abs(self.shapes).max(axis=2, initial=0))
        length = self._layout.max([np.abs(self._space.positions).max(initial=0)])[0]
        unknowns = self._space.symbols.unknowns
        # A Constant's force has no quadrature error that a balanced load would lack.
        shares = [_OF_STRESSES if u.is_global else _OF_FORCES for u in unknowns for _ in u.rows]
        allowed = reach @ (shares * forces + _OF_STRESSES * stresses / length)
        if np.any(np.abs(net) > allowed):
            # The shapes are any mixture of the motions, and the load picks one.
            loaded = self._layout.max(
                np.abs(np.tensordot(net, self.shapes, 1)).max(axis=1, initial=0)
            )
            row = int(np.argmax(loaded * (forces + stresses / length)))
            unknown = next(each for each in unknowns if row in each.rows)
            if unknown.is_global:
                raise ValueError(
                    f"The energy does not determine {unknown.label}: a part of that Constant has "
                    "a load, but no stiffness. Make the load symmetric if the strain is, or use "
                    "constraints for a multiplier."
                )
            raise ValueError(
                f"The load on {unknown.label!r} is unbalanced: it has a net force or torque, and "
                "nothing holds the body. Balance the load, or hold it with equilibrium_bcs."
            )

    def _forces(
        self, duals: list[np.ndarray], candidates: list[np.ndarray], fixed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The R of the QR factors of the candidates' forces, and the sizes that those are over."""
        layout, roots = self._layout, np.sqrt(self._diagonal[:, : self._layout.owned])
        columns, squares = [], []
        for motion, force in zip(candidates, duals, strict=True):
            weighted = motion[:, : layout.owned] * roots
            for row in self._space.global_rows:
                force[row] = (
                    layout.sum([force[row].sum()]) / self._space.volume * self._space.volumes
                )
            forces = layout.gather(force) / roots
            columns.append(np.where(fixed[:, : layout.owned], weighted, forces).ravel())
            squares.append(np.vdot(weighted, weighted))
        sizes = np.sqrt(layout.sum(squares))
        mine = np.vstack([np.transpose(columns) / sizes, np.zeros((len(sizes),) * 2)])
        return np.linalg.qr(np.vstack(layout.comm.allgather(np.linalg.qr(mine, "r"))), "r"), sizes


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """Its basis, as rows."""
    if not matrix.shape[1]:
        return np.zeros((0, 0))
    _, values, vectors = np.linalg.svd(matrix)
    return vectors[values < _FREE]
