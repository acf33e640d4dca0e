"""Step 2: the correction of the auxiliaries, from q̂ towards Q(φⁿ⁺¹)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from fem_eop.discrete.energy.energy import Auxiliaries


@dataclass(frozen=True)
class Candidates:
    """What a correction chooses from. The modified energy grows with Σ w‖q − `anchor`‖².

    Attributes:
        computed: q̂, from step 1.
        exact: Q(φⁿ⁺¹).
        anchor: ⅖qⁿ for BDF2, else None.
        products: Gives Σ w(a, b) for pairs of auxiliaries.
        dissipation: In the units of that norm, as are the next two.
        bound: The paper's B, or None where the bound must come from q̂.
        rounding: By how much rounding may put a norm above the bound.
        eta: REQ's share of the dissipation.
    """

    computed: Auxiliaries
    exact: Auxiliaries
    anchor: Auxiliaries | None
    products: Callable[..., list[float]]
    dissipation: float
    bound: float | None
    rounding: float
    eta: float

    def measured(self, q: Auxiliaries) -> Auxiliaries:
        """q − `anchor`."""
        return q if self.anchor is None else _difference(q, self.anchor)

    def norm(self, q: Auxiliaries) -> float:
        """Σ w‖q − `anchor`‖²."""
        measured = self.measured(q)
        return self.products((measured, measured))[0]


class Corrected(NamedTuple):
    """The auxiliaries, their factor λ or ξ, their `Candidates.norm`, and whether they are Q."""

    q: Auxiliaries
    factor: float
    norm: float
    is_exact: bool = False


class Correction(NamedTuple):
    """A correction, and what it promises.

    Attributes:
        follows_energy: Whether it takes q = Q(φ) wherever the energy law allows. An adaptive
            step can then be judged by the original energy.
    """

    apply: Callable[[Candidates], Corrected]
    follows_energy: bool


def uncorrected(given: Candidates) -> Corrected:
    """The baseline IEQ method keeps q̂."""
    return Corrected(given.computed, math.nan, given.norm(given.computed))


def optimal_factor(norm: float, bound: float) -> float:
    """The λ > 0 nearest 1 with λ²·`norm` ≤ `bound`, or NaN. It exceeds 1 for a negative weight."""
    if norm <= bound:
        return 1.0
    return math.sqrt(bound / norm) if norm != 0 and bound / norm > 0 else math.nan


def energy_optimized(given: Candidates) -> Corrected:
    """EOP: Q, scaled just as far as the energy law demands."""
    norm, bound = given.norm(given.exact), given.bound
    if bound is None:
        bound = given.norm(given.computed) + given.dissipation
    factor = 1.0 if norm <= bound + given.rounding else optimal_factor(norm, bound)
    if factor == 1:
        return Corrected(given.exact, factor, norm, is_exact=True)
    if math.isnan(factor):
        return uncorrected(given)
    q = [factor * values for values in given.measured(given.exact)]
    if given.anchor is not None:
        q = [values + anchor for values, anchor in zip(q, given.anchor, strict=True)]
    return Corrected(q, factor, factor**2 * norm)


def relaxed(given: Candidates) -> Corrected:
    """REQ: ξq̂ + (1 − ξ)Q, with the least ξ that costs at most η of the dissipation."""
    gap = _difference(given.exact, given.computed)
    a, b = given.products((gap, gap), (gap, given.measured(given.computed)))
    # The norm rises by as² + 2bs for s = 1 − ξ. Taken from q̂, this stays exact when Q is huge.
    allowed = given.eta * given.dissipation
    if a + 2 * b <= allowed + given.rounding:
        return Corrected(given.exact, 0.0, given.norm(given.exact), is_exact=True)
    root = math.sqrt(max(b * b + a * allowed, 0))
    share = allowed / (b + root) if b > 0 else (root - b) / a
    q = [computed + share * step for computed, step in zip(given.computed, gap, strict=True)]
    return Corrected(q, 1 - share, given.norm(q))


def _difference(first: Auxiliaries, second: Auxiliaries) -> Auxiliaries:
    return [a - b for a, b in zip(first, second, strict=True)]


CORRECTIONS = {
    "eop": Correction(energy_optimized, follows_energy=True),
    "req": Correction(relaxed, follows_energy=False),
    "none": Correction(uncorrected, follows_energy=False),
}
