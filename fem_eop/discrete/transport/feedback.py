"""How sources and fluxes depend on the fields and their rates, which a step takes implicitly."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from fem_eop._errors import Inadmissible
from fem_eop._parallel import anywhere
from fem_eop.discrete.energy.auxiliaries import bounded
from fem_eop.discrete.space.operators import Operator
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.stage import Stage
from fem_eop.discrete.transport.linearised import Drive, Flux, sources_by_fields, sources_by_rates
from fem_eop.flow.derivative import VALUE

# The step times a source's derivative: from which it is stiff, and from which it would be damped.
_STIFF, _GROWING = 0.1, 0.25
_LEAST_CAPACITY = 1e-12


class Feedback:
    """J and R, the derivatives of f by the fields and by their rates.

    Attributes:
        is_linear: Whether J is the same at all fields.
        by_rates: The terms of R, and `by_fields` those of J from fluxes.
    """

    def __init__(self, space: Space, is_adaptive: bool) -> None:
        self._space, given = space, space.problem.fluxes
        self.fluxes = [Flux(space, k, flux) for k, flux in enumerate(given) if flux is not None]
        self.by_fields = [flux.by_fields for flux in self.fluxes if flux.by_fields]
        self.by_rates = sources_by_rates(space) + [f.by_rates for f in self.fluxes if f.by_rates]
        reactions = sources_by_fields(space) if is_adaptive else []
        self._reactions = [
            [drive for drive in reactions if drive.field in group]
            for group in _groups(space, reactions, "weak")
        ]
        self.is_linear = not any(drive.pointwise.jets for drive in (*self.by_fields, *reactions))
        self._rate_loops = _groups(space, self.by_rates, "strong")
        parts: list[Any] = [*self.fluxes, *self.by_fields, *self.by_rates, *reactions]
        self.pointwise = [part.pointwise for part in parts]

    def __bool__(self) -> bool:
        return bool(self.pointwise)

    def check(self, u: np.ndarray) -> None:
        """Fluxes and the factors of rates must be finite, and capacities positive."""
        parts: list[Any] = [*self.fluxes, *self.by_rates]
        values = [h for part in parts for h in part.pointwise(part.pointwise.sample(u))]
        if parts and anywhere(self._space.layout.comm, not np.isfinite(sum(map(np.sum, values)))):
            raise ValueError(
                "A flux, or the factor of a rate, is NaN or infinite: check its coefficients, and "
                "add a small number to any denominator that vanishes, as |∇φ| does in a pure phase."
            )
        self._rate_operator(u, u)

    def operators(self, stage: Stage) -> tuple[Operator, Operator]:
        """−J and −R."""
        u, fallback = stage.u_bar, stage.latest.u
        entries = []
        for drive in self.by_fields:
            entries += drive.entries_with(map(bounded, drive.values(u, fallback)))
        for drive, values, share in self.stiff_sources(stage):
            entries += drive.entries_with([share * h for h in values] if np.ndim(share) else values)
        return Operator(entries), self._rate_operator(u, fallback)

    def stiff_sources(self, stage: Stage) -> list[tuple[Drive, list[Any], Any]]:
        """Each with its `values`, and with 1 or 0 for the points at which it is implicit or not.

        Fields that react with each other are treated alike, so what they conserve is kept.
        """
        space, step, result = self._space, stage.theta * stage.tau, []
        for drives in self._reactions:
            values = [list(map(bounded, d.values(stage.u_bar, stage.latest.u))) for d in drives]
            largest = max(
                np.abs(h).max(initial=0) * self._reach(drive, trial)
                for drive, own in zip(drives, values, strict=True)
                for (_, _, trial), h in zip(drive.keys, own, strict=True)
            )
            if not anywhere(space.layout.comm, step * largest > _STIFF):
                continue
            cells = _growing_cells(drives, values, [step * self._reach(d, VALUE) for d in drives])
            is_mixed = anywhere(space.layout.comm, cells.any())
            for drive, own in zip(drives, values, strict=True):
                table = np.repeat(1.0 * ~cells[:, None], drive.points.rule.weights.size, axis=1)
                result.append((drive, own, drive.points.from_cells(table) if is_mixed else 1.0))
        return result

    def _reach(self, drive: Drive, trial: Any) -> float:
        """The most by which a slope, or a place on the boundary, quickens a term."""
        power = (trial != VALUE) + drive.region.on_boundary
        return self._space.largest_eigenvalue ** (power / 2)

    def _rate_operator(self, u: np.ndarray, fallback: np.ndarray) -> Operator:
        operator = Operator(e for d in self.by_rates for e in d.entries(u, fallback))
        for fields in self._rate_loops:
            self._check_capacity(operator.part(fields, fields), fields)
        return operator

    def _check_capacity(self, operator: Operator, fields: Sequence[int]) -> None:
        """At each node, 1 − R must have a positive diagonal and determinant."""
        space, count = self._space, len(fields)
        duals = np.zeros((count, count, space.layout.size))
        for row, column in product(range(count), repeat=2):
            block = Operator(
                e for e in operator.part([row], [column]) if e.term.test == e.term.trial
            )
            duals[row, column] = block.main_diagonal((1, space.layout.size))[0]
        nodal = space.layout.assemble(duals.reshape(count**2, -1)) / space.mass_diagonal
        capacity = np.eye(count) + nodal.T.reshape(-1, count, count)
        sizes = np.append(capacity.diagonal(axis1=1, axis2=2), np.linalg.det(capacity))
        if (least := -space.layout.max([(-sizes).max(initial=-np.inf)])[0]) <= _LEAST_CAPACITY:
            names = " and ".join(repr(space.problem.components.names[k]) for k in fields)
            raise Inadmissible(
                f"The capacity of {names} is not positive: it falls to {least:.3g}.",
                "The source (1 - chi) * rate(U) gives U the capacity chi. Keep that above 0, also "
                "where a field overshoots its wells.",
            )


def _groups(space: Space, drives: Sequence[Drive], connection: str) -> list[list[int]]:
    """The sets of fields that `drives` tie together. If "strong", those that they tie in loops."""
    ties = np.zeros((space.fields, space.fields), bool)
    for drive in drives:
        ties[drive.field, [column for column, _, _ in drive.keys]] = True
    count, labels = connected_components(ties, connection=connection)
    groups = [np.flatnonzero(labels == label).tolist() for label in range(count)]
    return [group for group in groups if ties[np.ix_(group, group)].any()]


def _growing_cells(
    drives: Sequence[Drive], values: Sequence[list], times: list[float]
) -> np.ndarray:
    """The cells in which a field, or a mixture of them, feeds on itself within `times`."""
    by_points: dict[Any, dict[tuple[int, int], Any]] = {}
    for drive, own, time in zip(drives, values, times, strict=True):
        table = by_points.setdefault(drive.points, {})
        for (column, _, trial), h in zip(drive.keys, own, strict=True):
            if trial == VALUE:
                table[drive.field, column] = table.get((drive.field, column), 0) - time * h
    marks = []
    for points, table in by_points.items():
        fields = sorted({field for pair in table for field in pair})
        matrices = np.zeros((len(points.weights), len(fields), len(fields)))
        for (row, column), h in table.items():
            matrices[:, fields.index(row), fields.index(column)] = h
        diagonal = matrices.diagonal(axis1=1, axis2=2)
        # The diagonal alone tells Turing's instability, which needs diffusion to show.
        grows = (diagonal > _GROWING).any(axis=1)
        others = np.abs(matrices).sum(axis=1) - np.abs(diagonal)
        doubtful = ~grows & (diagonal + others > _GROWING).any(axis=1)
        if doubtful.any():
            grows[doubtful] = np.linalg.eigvals(matrices[doubtful]).real.max(axis=1) > _GROWING
        marks.append(points.to_cells(1.0 * grows).any(axis=1))
    return np.any(marks, axis=0)
