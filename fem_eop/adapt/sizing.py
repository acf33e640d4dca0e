"""From the errors of the cells of one mesh to the next mesh."""

import math

import numpy as np

from fem_eop._parallel import installed_memory, warn
from fem_eop.mesh.refine.bisection import Leaves, Refiner, Rule
from fem_eop.mesh.refine.forest import Forest

# The layers of finest cells beyond those that the fields need. Interfaces move into them.
_LAYERS = 2
# Cells merge only if their error would then still be this many times below the accuracy.
_MARGIN = 2.0
# Errors below this share of the accuracy may be the solver's, which differ between ranks.
NEGLIGIBLE = 2e-3
# About, for two unknowns at each node, with their factors.
_BYTES_PER_NODE = 4000
# New fields are first looked at on nodes this many least sizes apart, but on no more than so many.
_SAMPLE_SPACING, _MOST_SAMPLES = 2.0, 3e6


class Sizing:
    """Errors are given over the accuracy, for all leaves. Every rank does the same work."""

    def __init__(self, forest: Forest, min_size: float) -> None:
        self.forest, self.min_size = forest, min_size
        self._finest, self._memory = forest.depths_for(min_size), installed_memory(forest.comm)
        self._degree, self._most = 1, math.inf
        volume = np.sum(forest.sizes**forest.dimension) / math.factorial(forest.dimension)
        self.least_spacing = (volume / _MOST_SAMPLES) ** (1 / forest.dimension)
        if self._finest.max() > forest.most_depth - 2 * forest.dimension:
            raise ValueError(
                f"min_size = {min_size:g} is too small beside the coarsest cells, of size "
                f"{forest.sizes.max():.3g}. Check its unit, or start from a finer mesh."
            )

    def expect(self, degree: int, unknowns: int) -> None:
        """Take note of the fields' degree, and of how many unknowns a node has."""
        dimension = self.forest.dimension
        nodes = degree**dimension / math.factorial(dimension)
        self._degree, self._most = degree, self._memory / (nodes * _BYTES_PER_NODE * unknowns / 2)

    def can_shrink(self, leaves: Leaves) -> np.ndarray:
        """Which cells are larger than the least size."""
        return leaves.depths < self._finest[self.forest.root_of(leaves)]

    def halvings(self, errors: np.ndarray) -> np.ndarray:
        """How many more each cell needs, or with a minus can spare. An error goes with hᵖ."""
        errors = np.maximum(errors, NEGLIGIBLE)
        aimed = np.where(errors > 1, errors, np.minimum(_MARGIN * errors, 1))
        return np.ceil(self.forest.dimension / self._degree * np.log2(aimed)).astype(int)

    def fitted(self, leaves: Leaves, errors: np.ndarray, may_coarsen: bool) -> Leaves:
        """The mesh for these errors."""
        wanted = leaves.depths + self.halvings(errors)
        finest = self._finest[self.forest.root_of(leaves)]
        depths = np.minimum(wanted, finest)
        if not may_coarsen:
            depths = np.maximum(depths, leaves.depths)
        refiner = self._refined(leaves, depths)
        first, last = leaves.overlapping(refiner.leaves)
        counts = np.cumsum(np.append(0, (wanted >= finest) & (errors > 1 / _MARGIN)))
        cells = counts[last] > counts[first]
        for _ in range(_LAYERS * bool(cells.any())):
            cells = self._widened(refiner, cells)
        return refiner.leaves

    def sample(self, leaves: Leaves) -> Leaves:
        """This mesh, made so fine everywhere that no small drop falls between its nodes."""
        wanted = _SAMPLE_SPACING * self.min_size
        if (spacing := max(wanted, self.least_spacing)) > 2 * wanted:
            warn(
                self.forest.comm,
                "The domain is so large that new fields and coefficients are looked at on points "
                f"{spacing:.3g} apart. Check that no smaller seed is lost, and refine the "
                "coarsest mesh around one.",
            )
        depths = self.forest.depths_for(self._degree * spacing)[self.forest.root_of(leaves)]
        return self.at_least(leaves, np.maximum(depths, leaves.depths))

    def _widened(self, refiner: Refiner, cells: np.ndarray) -> np.ndarray:
        """Put a layer of finest cells around these, and tell which cells both are now."""
        touches = refiner.around(cells)
        self._apply(refiner, lambda others: touches(others) & self.can_shrink(others))
        return touches(refiner.leaves)

    def at_least(self, leaves: Leaves, depths: np.ndarray) -> Leaves:
        """The coarsest mesh that has at least these `depths` in these leaves."""
        return self._refined(leaves, depths).leaves

    def _refined(self, leaves: Leaves, depths: np.ndarray) -> Refiner:
        if (count := np.sum(2.0 ** (depths - leaves.depths))) > self._most:
            raise self._refusal(count)
        # For each depth, how many leaves up to each one want more.
        wants_more = np.append(0, depths) > np.arange(depths.max(initial=0) + 1)[:, None]
        counts = np.cumsum(wants_more, axis=1, dtype=np.int32)

        def is_too_large(cells: Leaves) -> np.ndarray:
            first, last = leaves.overlapping(cells)
            rows = cells.depths.clip(max=len(counts) - 1)
            return counts[rows, last] > counts[rows, first]

        refiner = Refiner(self.forest.roots, self._most)
        self._apply(refiner, is_too_large)
        return refiner

    def _apply(self, refiner: Refiner, rule: Rule) -> None:
        try:
            refiner.refine(rule)
        except MemoryError:
            raise self._refusal(self._most) from None

    def _refusal(self, cells: float) -> ValueError:
        return ValueError(
            f"With min_size = {self.min_size:g} the mesh would have over {cells:.3g} cells, and "
            f"{self._memory / 1e9:.3g} GB of memory hold about {self._most:.3g}. Raise min_size or "
            "accuracy, or use more machines. Noise and jumps in a field refine it to min_size."
        )
