"""Thermal noise. It is drawn at the mobility's quadrature points, so its covariance is 2kT·G."""

from collections.abc import Sequence

import numpy as np

from fem_eop._errors import Inadmissible
from fem_eop._parallel import anywhere
from fem_eop.algebra.graph import ZERO
from fem_eop.discrete.space.definite import as_matrix, root
from fem_eop.discrete.space.operators import Values
from fem_eop.discrete.space.pointwise import Pointwise
from fem_eop.discrete.space.space import Space
from fem_eop.flow.mobility import MobilityBlock
from fem_eop.mesh.noise import normal_draws, point_labels


class _Block:
    """The noise of the fields that one block of the mobility couples."""

    def __init__(self, space: Space, block: MobilityBlock, mobility: Pointwise) -> None:
        self._comm, self._slots = space.layout.comm, block.slots
        # Not the merged nodes, since a point is known by its cell.
        self._points = points = space.points(mobility.points.region)
        temperatures = [space.problem.temperatures[field] for field, _ in block.slots]
        self.mobility = Pointwise(space, points, block.formulas)
        self.temperature = Pointwise(space, points, temperatures)
        batches = [labels.ravel() for _, labels in point_labels(points.mesh, points.rule.points[0])]
        self._labels = np.concatenate([np.zeros(0, np.uint64), *batches])

    def temperatures(self, u: np.ndarray) -> list[Values]:
        values = self.temperature(self.temperature.sample(u))
        if anywhere(self._comm, not all(np.all((kT >= 0) & (kT < np.inf)) for kT in values)):
            raise Inadmissible(
                "The temperature is negative or not finite somewhere.",
                "It is kT: keep it at 0 or above, as with ufl.max_value(kT, 0).",
            )
        return values

    def add_increment(self, u: np.ndarray, dt: float, key: Sequence[int], dual: np.ndarray) -> None:
        points, slots = self._points, self._slots
        sizes = [np.sqrt(2 * dt * kT * points.weights) for kT in self.temperatures(u)]
        roots = root(as_matrix(self.mobility(self.mobility.sample(u))))
        for axis in range(len(points.axes(slots[0][1]))):
            draws = [
                normal_draws(self._labels, *key, slots[0][0], axis, j) for j in range(len(slots))
            ]
            for (field, kind), size, row in zip(slots, sizes, roots, strict=True):
                mixed = sum(entry * draw for entry, draw in zip(row, draws, strict=True))
                dual[field] += points.test(points.axes(kind)[axis], size * mixed)


class Noise:
    """√(2MkT) ξ, or its divergence in a conserved field."""

    def __init__(self, space: Space, mobilities: Sequence[tuple[MobilityBlock, Pointwise]]) -> None:
        self._shape, temperatures = (space.fields, space.layout.size), space.problem.temperatures
        self._blocks = [
            _Block(space, block, mobility)
            for block, mobility in mobilities
            if any(temperatures[field] is not ZERO for field, _ in block.slots)
        ]
        self.pointwise = [f for block in self._blocks for f in (block.mobility, block.temperature)]

    def __bool__(self) -> bool:
        return bool(self._blocks)

    def check(self, u: np.ndarray) -> None:
        """No temperature may be negative."""
        for block in self._blocks:
            block.temperatures(u)

    def increment(self, u: np.ndarray, dt: float, seed: int, number: int) -> np.ndarray:
        """The dual of the noise, integrated over step `number`, which starts from `u`."""
        dual = np.zeros(self._shape)
        for block in self._blocks:
            block.add_increment(u, dt, (seed, number), dual)
        return dual
