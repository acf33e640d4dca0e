"""What a box's system has beyond its mean, where that is the curvature of the wells alone.

The preconditioned system is then 1 plus the response to a pointwise product. It needs no
derivative, and nothing large cancels in it, so single precision often serves.
"""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from fem_eop.discrete.blocks import MU, PHI
from fem_eop.discrete.system import System
from fem_eop.solvers.mean_system import Frame, MeanSystem


def is_pointwise(system: System) -> bool:
    """Whether each term is in the mean system as it is, or adds to μ node by node."""
    space = system.space
    phi, mu = space.blocks.rows(PHI), space.blocks.rows(MU)
    return space.mass.is_diagonal and all(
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


class Remainder:
    """Acts on slabs, with each field in its entry of `units`.

    Attributes:
        size: A bound on the response to a field of size 1.
    """

    def __init__(
        self, system: System, frames: list[Frame], means: list[MeanSystem], units: np.ndarray
    ) -> None:
        self._system, self._frames, self._means, self._units = system, frames, means, units
        self._single_rows = self._in(np.float32)
        sizes = [
            mean.gain
            * mean.wall_unit
            * sum(float(max(x.max(initial=0), -x.min(initial=0))) for x in row.values())
            for mean, row in zip(means, self._single_rows, strict=True)
        ]
        self.size = float(system.space.layout.max([max(sizes)])[0])

    def action(self, flat: np.ndarray) -> np.ndarray:
        """The preconditioned system."""
        result = self.response(flat)
        result += flat
        return result

    def response(self, flat: np.ndarray) -> np.ndarray:
        """What it adds to `flat`, in the precision of that."""
        fields, parts = flat.reshape(len(self._means), -1), []
        rows = self._rows if flat.dtype == float else self._single_rows
        for mean, row in zip(self._means, rows, strict=True):
            first, *others = (values * fields[other] for other, values in row.items())
            parts.append(mean.respond(sum(others, first)))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    @cached_property
    def _rows(self) -> list[dict[int, np.ndarray]]:
        return self._in(np.float64)

    def _in(self, dtype: Any) -> list[dict[int, np.ndarray]]:
        """For each field's μ, the factor on each field that acts on it."""
        space, frames, units = self._system.space, self._frames, self._units
        rows: list[dict[int, np.ndarray]] = [{} for _ in frames]
        for (field, mean), other in product(enumerate(self._means), range(len(frames))):
            if (diagonal := self._system.diagonal(field, other)) is None and other != field:
                continue
            diagonal = np.zeros(space.layout.size) if diagonal is None else diagonal
            values = frames[0].basis.grid.slabs.from_dofs(space.solve_mass_owned(diagonal[None])[0])
            values -= mean.curvature * (other == field)
            values *= units[other] / units[field] / mean.wall_unit
            # Where φ is held, the unknown is not y.
            values[frames[other].held] = values[frames[field].idle] = 0
            rows[field][other] = values.astype(dtype, copy=False)
        return rows
