"""A first guess for a solve, from the solutions of the last ones."""

from itertools import accumulate
from math import comb

import numpy as np

from fem_eop import _sizes
from fem_eop.discrete.space.blocks import EQUILIBRIUM, PARTNERS, PHI
from fem_eop.discrete.space.space import Space
from fem_eop.native.arrays import weighted_sum

_DEPTH = 6
# No rate grows by this factor in a step.
_WILD = 4
# A row for each order of backward difference, with the weights of the solutions in it.
_DIFFERENCES = np.array([[(-1) ** j * comb(k, j) for j in range(_DEPTH)] for k in range(_DEPTH)])


class Guess:
    """Linear prediction: the rule that best gives the last solution from those before it.

    Unlike a polynomial, it also follows the stiff modes that change sign in every CN step.
    """

    def __init__(self, space: Space, rows: list[int]) -> None:
        """It predicts these `rows` of the unknowns, and leaves the others 0."""
        self._space, self.rows = space, rows
        roles = [space.unknowns.block(row).role for row in rows]
        self._is_change = [role in (*PARTNERS, EQUILIBRIUM) for role in roles]
        self._fitted = np.flatnonzero([role is PHI for role in roles])
        self._sample = slice(0, space.layout.owned, 1 + space.layout.owned // _sizes.GUESS_SAMPLES)
        # The last solutions with their steps, and at some dofs the backward differences of their
        # rates, of order 0 first. Those are far better conditioned.
        self._solutions: list[tuple[np.ndarray, float]] = []
        self._differences: list[np.ndarray] = []
        self._weights = np.ones(0)

    def predict(self, step: float) -> np.ndarray:
        """The unknowns of a system with this step."""
        guess = np.zeros((len(self._space.unknowns), self._space.layout.size))
        count = len(self._weights)
        weights = self._weights @ _DIFFERENCES[:count, :count]
        ratios = np.array([step / length for _, length in self._solutions[:count]])
        for place, row in enumerate(self.rows if count else ()):
            earlier = [solution[place] for solution, _ in self._solutions]
            guess[row] = weighted_sum(
                earlier, weights * ratios if self._is_change[place] else weights
            )
        return guess

    def record(self, unknowns: np.ndarray, step: float) -> None:
        """Learn from an accepted solve."""
        space, earlier, solution = self._space, self._differences, unknowns[self.rows]
        self._solutions = [(solution, step), *self._solutions[: _DEPTH - 1]]
        rates = solution[:, self._sample][self._fitted].ravel() / step
        self._differences = list(accumulate(earlier[: _DEPTH - 1], np.subtract, initial=rates))
        self._weights = np.ones(1)
        if len(earlier) < 2:
            return
        # Fit how the prediction with all weights 1, which is the polynomial one, has erred.
        basis = np.array([*earlier, rates - sum(earlier)])
        products = space.layout.sum(basis[:-1] @ basis.T)
        sizes = np.sqrt(products.diagonal())
        if np.all(sizes > 0) and np.isfinite(products).all():
            gram = products[:, :-1] / np.outer(sizes, sizes)
            change = np.linalg.lstsq(gram, products[:, -1] / sizes, rcond=1e-12)[0]
            self._weights = 1 + change / sizes
        if space.problem.is_bounded:
            # After a kink at a bound, the fit can be wild.
            ahead = self._weights @ np.array(self._differences[: len(self._weights)])
            predicted, last = space.layout.norms(ahead, rates)
            self._weights = self._weights if predicted <= _WILD * last else np.ones(1)
