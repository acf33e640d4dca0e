"""How a scheme gets q*, and its modified energy: `baseline` + `scale`·Σ w‖qⁿ⁺¹ − `anchor`‖²."""

from collections.abc import Sequence

import numpy as np

from fem_eop.discrete.energy.energy import Auxiliaries, Energy, Level
from fem_eop.native.arrays import combined


class OneLevel:
    """e(φ) + Σ w‖q‖², which BDF1 and CN do not raise."""

    scale = 1.0
    needs_equal_steps, has_step_two = False, True

    def known(
        self,
        energy: Energy,
        levels: Sequence[Level],
        weights: Sequence[float],
        u_bar: np.ndarray,
        u_star: np.ndarray,
    ) -> tuple[Auxiliaries, np.ndarray]:
        """q* and the dual e'(φ*), where φ* has these `weights` of the levels."""
        q = [combined(each, weights) for each in zip(*(x.q for x in levels), strict=True)]
        return q, combined([level.gradient for level in levels], weights)

    def anchor(self, old: Level) -> Auxiliaries | None:
        """None stands for 0."""
        return None

    def baseline(self, energy: Energy, new: Level, old: Level) -> float:
        """The part that qⁿ⁺¹ does not change."""
        return new.quadratic + new.constant

    def value(self, energy: Energy, levels: Sequence[Level]) -> float:
        """The modified energy of a state, with the constants removed."""
        new, old = levels[0], levels[:2][-1]
        part = new.q
        if (anchor := self.anchor(old)) is not None:
            part = [q - a for q, a in zip(new.q, anchor, strict=True)]
        return self.baseline(energy, new, old) + self.scale * energy.products((part, part))[0]


class Original(OneLevel):
    """For a scheme that keeps q = Q(φ). No theorem bounds it, so each step is checked."""

    has_step_two = False

    def known(
        self,
        energy: Energy,
        levels: Sequence[Level],
        weights: Sequence[float],
        u_bar: np.ndarray,
        u_star: np.ndarray,
    ) -> tuple[Auxiliaries, np.ndarray]:
        return energy.tangent(levels[0], u_bar, u_star)

    def value(self, energy: Energy, levels: Sequence[Level]) -> float:
        return levels[0].energy


class TwoLevels(OneLevel):
    """The mean of that energy at the new level and at its extrapolation, for BDF2."""

    scale = 5 / 2
    needs_equal_steps = True

    def anchor(self, old: Level) -> Auxiliaries:
        return [2 / 5 * q for q in old.q]

    def baseline(self, energy: Energy, new: Level, old: Level) -> float:
        # ½[e(φⁿ⁺¹) + e(2φⁿ⁺¹ − φⁿ)], and what ½[‖qⁿ⁺¹‖² + ‖2qⁿ⁺¹ − qⁿ‖²] has beyond the square.
        two_levels = (3 * new.quadratic - old.quadratic + energy.curvature(new, old)) / 2
        return two_levels + energy.products((old.q, old.q))[0] / 10 + new.constant
