"""The time schemes, as the numbers in which they differ.

All solve δ/τ' = −MGμ with μ = e'(φ* + θδ) + Σ 2wDᵀ(q* + θDδ), for δ = φⁿ⁺¹ − φ*.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from fem_eop.discrete.energy import Energy, Level


class Weights(NamedTuple):
    """τ' = `step`·τ; φ* and the extrapolated field are φⁿ + (`start` or `reach`)·(φⁿ − φⁿ⁻¹)."""

    step: float
    start: float
    reach: float


@dataclass(frozen=True)
class Scheme:
    """A scheme whose theorem bounds `baseline` + `scale`·Σ w‖qⁿ⁺¹ − `memory`·qⁿ‖².

    Attributes:
        weights: For the ratio r of this step to the last, which is 0 in the first.
        error_constant: At the step τ, a rate λ is off by this share times (λτ)^`order`.
    """

    order: int
    theta: float
    weights: Callable[[float], Weights]
    error_constant: float
    memory: float = 0.0
    scale: float = 1.0

    @property
    def depth(self) -> int:
        """How many levels of q a step needs."""
        return 2 if self.memory else 1

    def baseline(self, energy: Energy, new: Level, old: Level) -> float:
        """The part of the modified energy that qⁿ⁺¹ does not change."""
        if not self.memory:
            return new.quadratic + new.constant
        # ½[e(φⁿ⁺¹) + e(2φⁿ⁺¹ − φⁿ)], and what ½[‖qⁿ⁺¹‖² + ‖2qⁿ⁺¹ − qⁿ‖²] has beyond the square.
        two_levels = (3 * new.quadratic - old.quadratic + energy.curvature(new, old)) / 2
        return two_levels + energy.products((old.q, old.q))[0] / 10 + new.constant

    def modified_energy(self, energy: Energy, new: Level, old: Level) -> float:
        """The energy that the scheme's theorem bounds, with the constants removed."""
        part = new.q
        if self.memory:
            part = [q - self.memory * before for q, before in zip(new.q, old.q, strict=True)]
        return self.baseline(energy, new, old) + self.scale * energy.products((part, part))[0]


def _bdf2(r: float) -> Weights:
    return Weights(step=(1 + r) / (1 + 2 * r), start=r * r / (1 + 2 * r), reach=r)


SCHEMES = {
    "bdf1": Scheme(order=1, theta=1.0, weights=lambda r: Weights(1, 0, 0), error_constant=1 / 2),
    "bdf2": Scheme(
        order=2, theta=1.0, weights=_bdf2, error_constant=1 / 3, memory=2 / 5, scale=5 / 2
    ),
    "cn": Scheme(order=2, theta=0.5, weights=lambda r: Weights(1, 0, r / 2), error_constant=1 / 12),
}
