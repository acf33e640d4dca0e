"""The size of an error, a change or a field, whatever empty space surrounds the pattern."""

import numpy as np

from fem_eop.discrete.space.space import Space
from fem_eop.native.arrays import cell_ranges

# A pattern whose interfaces take this share of the volume fills the domain.
_FULL = 0.15


class Norm:
    """The root mean square over the part of the domain that the pattern fills."""

    def __init__(self, space: Space) -> None:
        self._space, mesh = space, space.bulk.mesh
        cells = mesh.topology.index_map(mesh.topology.dim).size_local
        self._dofs = space.problem.space.dofmap.list[:cells]
        self._volumes = space.bulk.weights.reshape(-1, space.bulk.rule.weights.size).sum(axis=1)
        sizes = space.bulk.cell_volumes()
        self._inverse_lengths = (space.layout.sum([sizes.sum()])[0] / sizes) ** (
            1 / mesh.topology.dim
        )

    def filling(self, phi: np.ndarray) -> np.ndarray:
        """For each row, the share of the domain that its field's pattern fills."""
        space, components, moments = self._space, self._space.problem.components, []
        with np.errstate(all="ignore"):
            for rows in np.split(np.arange(len(phi)), components.starts[1:]):
                squares = sum(
                    components.counts[k] * cell_ranges(phi[k], self._dofs) ** 2 for k in rows
                )
                steepness = squares * self._inverse_lengths**2
                moments.append([self._volumes @ steepness, self._volumes @ steepness**2])
            first, second = space.layout.sum(np.array(moments)).T
            # The participation ratio of |∇φ|²: its share of the volume, were it either on or off.
            shares = first / second * first / space.volume / _FULL
        is_sparse = (shares > 0) & (shares < 1)
        # The grains of a polycrystal fill the domain together.
        return np.where(is_sparse, min(shares[is_sparse].sum(), 1), 1)[components.owners]

    def __call__(self, rows: np.ndarray, filling: np.ndarray) -> np.ndarray:
        """The size of each field's row."""
        space = self._space
        with np.errstate(over="ignore"):
            sizes = np.sqrt(space.mean_squares(rows) / filling)
        if filling.min() == 1:
            return sizes
        # What is spread over the whole domain must not be magnified.
        return np.minimum(sizes, space.layout.max(np.abs(rows).max(axis=1, initial=0)))
