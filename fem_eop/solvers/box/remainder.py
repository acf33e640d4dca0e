"""What a box's system has beyond its mean, where that is the curvature of the wells alone.

The preconditioned system is then 1 plus the response to a pointwise product. It needs no
derivative, and nothing large cancels in it, so single precision often serves.
"""

from itertools import product
from typing import Any

import numpy as np

from fem_eop.discrete.space.blocks import MU, PHI
from fem_eop.discrete.system.system import System
from fem_eop.petsc.krylov import logged
from fem_eop.solvers.box.mean_system import Frame, MeanSystem


def is_pointwise(system: System) -> bool:
    """Whether each term is in the mean system as it is, or adds to μ node by node."""
    space = system.space
    phi, mu = space.blocks.rows(PHI), space.blocks.rows(MU)
    return (
        space.mass.is_diagonal
        and not system.boundary.face
        and all(
            (term.is_diagonal and row in mu and column in phi)
            or (
                term.is_uniform
                and term.test == term.trial
                and term.points.region == space.bulk.region
                and space.blocks.block(row).field == space.blocks.block(column).field
                and not (row in phi and column in phi and term is not space.mass)
            )
            for row, column, term, _ in system.operator
        )
    )


class Remainder:
    """Acts on slabs, with each field in its entry of `units`.

    Attributes:
        size: A bound on the response to a field of size 1.
    """

    def __init__(
        self, system: System, frames: list[Frame], means: list[MeanSystem], units: np.ndarray
    ) -> None:
        self._space = space = system.space
        self._hessian = system.terms.stiffness
        self._frames, self._means, self._units = frames, means, units
        self._rows: dict[Any, list[dict[int, np.ndarray]]] = {np.float32: self._in(np.float32)}
        sizes = [
            mean.gain
            * mean.wall_unit
            * sum(float(max(x.max(initial=0), -x.min(initial=0))) for x in row.values())
            for mean, row in zip(means, self._rows[np.float32], strict=True)
        ]
        self.size = float(space.layout.max([max(sizes)])[0])

    @logged("EopBoxRemainder")
    def action(self, dtype: Any, flat: np.ndarray) -> np.ndarray:
        """The preconditioned system. What it adds to `flat` is computed in `dtype`."""
        if dtype not in self._rows:
            self._rows[dtype] = self._in(dtype)
        fields = flat.astype(dtype, copy=False).reshape(len(self._means), -1)
        result = np.empty(fields.shape)
        for mean, row, given, out in zip(
            self._means, self._rows[dtype], flat.reshape(fields.shape), result, strict=True
        ):
            first, *others = (values * fields[other] for other, values in row.items())
            np.add(mean.respond(sum(others, first)), given, out=out)
        return result.ravel()

    def _in(self, dtype: Any) -> list[dict[int, np.ndarray]]:
        """For each field's μ, the factor on each field that acts on it."""
        space, frames, units = self._space, self._frames, self._units
        table: list[dict[int, np.ndarray]] = [{} for _ in frames]
        for (field, mean), other in product(enumerate(self._means), range(len(frames))):
            rows = space.state.row(PHI, field), space.state.row(PHI, other)
            if (diagonal := self._hessian.diagonals.get(rows)) is None and other != field:
                continue
            diagonal = np.zeros(space.layout.size) if diagonal is None else diagonal
            values = frames[0].basis.grid.slabs.from_dofs(space.solve_mass_owned(diagonal[None])[0])
            values -= mean.curvature * (other == field)
            values *= units[other] / units[field] / mean.wall_unit
            # Where φ is held, the unknown is not y.
            values[frames[other].held] = values[frames[field].idle] = 0
            table[field][other] = values.astype(dtype, copy=False)
        return table
