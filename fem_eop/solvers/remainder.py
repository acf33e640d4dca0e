"""What a box's system has beyond its mean, where that is the curvature of the wells alone.

The preconditioned system is then 1 plus the response to a pointwise product. It needs no
derivative, and nothing large cancels in it, so single precision often serves.
"""

from functools import cached_property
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
        space, slabs = system.space, frames[0].basis.grid.slabs
        self._means, self._units = means, units
        self._rows: list[dict[int, np.ndarray]] = []
        sizes, stiffness = np.zeros(space.fields), system.terms.stiffness
        for field, mean in enumerate(means):
            self._rows.append({})
            for other, frame in enumerate(frames):
                at = space.state.row(PHI, field), space.state.row(PHI, other)
                if (diagonal := stiffness.diagonals.get(at)) is None and other != field:
                    continue
                diagonal = np.zeros(space.layout.size) if diagonal is None else diagonal
                values = slabs.from_dofs(space.solve_mass_owned(diagonal[None])[0])
                values -= mean.curvature * (other == field)
                values *= units[other] / units[field] / mean.wall_unit
                # Where φ is held, the unknown is not y.
                values[frame.held] = values[frames[field].idle] = 0
                self._rows[-1][other] = values
                sizes[field] += max(values.max(initial=0), -values.min(initial=0))
            sizes[field] *= mean.gain * mean.wall_unit
        self.size = float(space.layout.max([sizes.max()])[0])

    def action(self, flat: np.ndarray, dtype: Any) -> np.ndarray:
        """The preconditioned system."""
        result = self.response(flat, dtype)
        result += flat
        return result

    def response(self, flat: np.ndarray, dtype: Any = np.float32) -> np.ndarray:
        """What it adds to `flat`, in the precision of that."""
        fields, parts = flat.reshape(len(self._means), -1), []
        rows = self._rows if flat.dtype == float else self._single_rows
        for mean, row in zip(self._means, rows, strict=True):
            first, *others = (values * fields[other] for other, values in row.items())
            parts.append(mean.respond(sum(others, first), dtype))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    @cached_property
    def _single_rows(self) -> list[dict[int, np.ndarray]]:
        return [{k: values.astype(np.float32) for k, values in row.items()} for row in self._rows]
