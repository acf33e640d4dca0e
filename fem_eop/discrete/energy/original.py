"""The energy as the user wrote it, which no choice of the split can make less accurate."""

from functools import cached_property

import numpy as np

from fem_eop.algebra.calculus import gradient, sensitivities
from fem_eop.algebra.graph import ZERO, Node
from fem_eop.discrete.energy.auxiliaries import zero_at_kinks
from fem_eop.discrete.space.pointwise import Pointwise
from fem_eop.discrete.space.space import Space
from fem_eop.flow.regions import Region
from fem_eop.flow.symbols import jets


class WrittenPart:
    """One region's density, but for the quadratic form that `QuadraticPart.stiff` applies."""

    def __init__(self, space: Space, region: Region, density: Node) -> None:
        self._space, self._density = space, density
        self.pointwise = Pointwise(space, space.points_for(region, [density]), [density])

    def integral(self, u: np.ndarray, samples: dict) -> float:
        """This rank's part of the energy."""
        return self.pointwise.integral(*self.pointwise(self.pointwise.sample(u, samples)))

    def add_gradient(self, u: np.ndarray, dual: np.ndarray) -> None:
        """Add the energy's derivative to `dual`."""
        function = self._slopes
        function.read({})
        density, *slopes = function(function.sample(u))
        function.add_tested([zero_at_kinks(slope, density) for slope in slopes], dual)

    def cancellation(self, u: np.ndarray) -> float:
        """This rank's part of the size of all that is rounded in `integral`."""
        function = self._sensitivities
        function.read({})
        parts = function(function.sample(u))
        return sum(function.integral(np.abs(np.nan_to_num(x, posinf=0, neginf=0))) for x in parts)

    @cached_property
    def _slopes(self) -> Pointwise:
        slopes = gradient(self._density)
        formulas = [self._density, *(slopes.get(jet, ZERO) for jet in jets([self._density]))]
        return Pointwise(self._space, self.pointwise.points, formulas)

    @cached_property
    def _sensitivities(self) -> Pointwise:
        return Pointwise(self._space, self.pointwise.points, sensitivities(self._density))
