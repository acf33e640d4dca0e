"""All that a scheme remembers. It is never changed in place, so a rejected step needs no undo."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_eop.discrete.energy.constraints import Multipliers
from fem_eop.discrete.energy.energy import Level
from fem_eop.stepping.schemes import LOWEST_ORDER, Scheme

_LARGEST_RATIO = 4.0


@dataclass(frozen=True)
class State:
    """The levels, the latest first, and the lengths of the steps between them.

    Attributes:
        nodal_multipliers: λ at the nodes, with a row for each constraint that is an equation.
        number: How many steps have been accepted. Noise is drawn for it.
        kicks: The duals that noise has added in the last of `spans`, if it has.
        mu_ages: How long before `t` the scheme had `mu`, and each of `earlier_mu`.
        order: That of the last step.
    """

    t: float
    levels: tuple[Level, ...]
    spans: tuple[float, ...]
    mu: np.ndarray
    modified_energy: float
    multipliers: Multipliers
    nodal_multipliers: np.ndarray
    number: int = 0
    kicks: tuple[np.ndarray, ...] = ()
    mu_ages: tuple[float, ...] = (0.0,)
    earlier_mu: tuple[np.ndarray, ...] = ()
    order: int = LOWEST_ORDER

    def restarted(self) -> "State":
        """Without its history, and with q = Q(φ)."""
        level = replace(self.levels[0], q=self.levels[0].exact, is_exact=True)
        forgotten: dict[str, Any] = {"spans": (), "kicks": (), "earlier_mu": ()}
        return replace(
            self,
            levels=(level,),
            modified_energy=level.energy,
            mu_ages=self.mu_ages[:1],
            **forgotten,
        )

    def spaced_for(self, dt: float) -> "State":
        """Without the levels that are too close to the latest to extrapolate from over `dt`."""
        levels, spans, kicks = self.levels, self.spans, self.kicks
        while spans and dt > _LARGEST_RATIO * spans[0]:
            levels = (levels[0], *levels[2:])
            spans = (spans[0] + spans[1], *spans[2:]) if len(spans) > 1 else ()
            kicks = (kicks[0] + kicks[1], *kicks[2:]) if len(kicks) > 1 and spans else ()
        if levels is self.levels:
            return self
        return replace(self, levels=levels, spans=spans, kicks=kicks)

    def followed_by(
        self,
        level: Level,
        dt: float,
        scheme: Scheme,
        kick: np.ndarray | None,
        is_predicted: bool,
        **others: Any,
    ) -> "State":
        """The state a step later. Only the scheme's levels keep auxiliaries, which are large."""
        count = scheme.kept
        # A user's own solve gets μ from as many levels as the order, and from one more when the
        # last step's data are set again.
        mus = max(scheme.order, 2) * is_predicted
        levels = (level, *self.levels)[:count]
        levels = (*levels[: scheme.depth], *(old.thinned() for old in levels[scheme.depth :]))
        return replace(
            self,
            levels=levels,
            spans=(dt, *self.spans)[: count - 1],
            kicks=(kick, *self.kicks)[:2] if kick is not None and scheme.depth > 1 else (),
            mu_ages=((1 - scheme.theta) * dt, *(age + dt for age in self.mu_ages))[: 1 + mus],
            earlier_mu=(self.mu, *self.earlier_mu)[:mus],
            order=scheme.order,
            **others,
        )
