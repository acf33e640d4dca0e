"""All that a scheme remembers. It is never changed in place, so a rejected step needs no undo."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_eop.discrete.constraints import Multipliers
from fem_eop.discrete.energy import Level
from fem_eop.stepping.schemes import Scheme, extrapolation

_LARGEST_RATIO = 4.0


@dataclass(frozen=True)
class State:
    """The levels, the latest first, and the lengths of the steps between them."""

    t: float
    levels: tuple[Level, ...]
    spans: tuple[float, ...]
    mu: np.ndarray
    modified_energy: float
    multipliers: Multipliers

    def restarted(self) -> "State":
        """Without its history, and with q = Q(φ)."""
        level = replace(self.levels[0], q=self.levels[0].exact, is_exact=True)
        return replace(self, levels=(level,), spans=(), modified_energy=level.energy)

    def spaced_for(self, dt: float) -> "State":
        """Without the levels that are too close to the latest to extrapolate from over `dt`."""
        levels, spans = self.levels, self.spans
        while spans and dt > _LARGEST_RATIO * spans[0]:
            levels = (levels[0], *levels[2:])
            spans = (spans[0] + spans[1], *spans[2:]) if len(spans) > 1 else ()
        return self if levels is self.levels else replace(self, levels=levels, spans=spans)

    def followed_by(self, level: Level, dt: float, scheme: Scheme, **others: Any) -> "State":
        """The state a step later. Only the scheme's levels keep auxiliaries, which are large."""
        # One more for the error estimate, and one to stand in for the level of a sliver of a step.
        count = max(scheme.order, 2) + 2
        levels = (level, *self.levels)[:count]
        levels = (*levels[: scheme.depth], *(old.thinned() for old in levels[scheme.depth :]))
        return State(levels=levels, spans=(dt, *self.spans)[: count - 1], **others)

    def extrapolated(self, dt: float, order: int) -> np.ndarray:
        """The polynomial of this order through the levels, `dt` ahead."""
        return combined([each.u for each in self.levels], extrapolation(dt, self.spans[:order]))


def combined(arrays: Sequence[np.ndarray], weights: Sequence[float]) -> np.ndarray:
    """Σ weight × array for weights that add up to 1. Taken from differences, it keeps constants."""
    result = arrays[0]
    for array, weight in zip(arrays[1:], weights[1:], strict=False):
        part = array - arrays[0]
        part *= weight
        part += result
        result = part
    return result
