"""A first guess for a solve, from the solutions of the last ones."""

import numpy as np

from fem_eop.discrete.blocks import EQUILIBRIUM, PARTNERS, PHI
from fem_eop.discrete.space import Space

_DEPTH = 6


class Guess:
    """Linear prediction: the rule that best gives the last solution from those before it.

    Unlike a polynomial, it also follows the stiff modes that change sign in every CN step.
    """

    def __init__(self, space: Space, rows: list[int]) -> None:
        """It predicts these `rows` of the unknowns, and leaves the others 0."""
        self._space, self.rows = space, rows
        roles = [space.unknowns.block(row).role for row in rows]
        self._is_change = np.array([[role in (*PARTNERS, EQUILIBRIUM)] for role in roles])
        self._fitted = np.flatnonzero([role is PHI for role in roles])
        # Backward differences, of order 0 first: far better conditioned than the solutions.
        self._differences: list[np.ndarray] = []
        self._weights = np.ones(0)

    def predict(self, step: float) -> np.ndarray:
        """The unknowns of a system with this step."""
        guess = np.zeros((len(self._space.unknowns), self._space.layout.size))
        known = np.zeros((len(self.rows), guess.shape[1]))
        for weight, difference in zip(self._weights, self._differences, strict=False):
            known += weight * difference
        guess[self.rows] = known * np.where(self._is_change, step, 1)
        return guess

    def record(self, unknowns: np.ndarray, step: float) -> None:
        """Learn from an accepted solve."""
        space, earlier = self._space, self._differences
        rates = unknowns[self.rows] / np.where(self._is_change, step, 1)
        self._differences = [rates]
        for difference in earlier[: _DEPTH - 1]:
            self._differences.append(self._differences[-1] - difference)
        self._weights = np.ones(1)
        if len(earlier) < 2:
            return
        # Fit how the prediction with all weights 1, which is the polynomial one, has erred.
        sample = self._fitted, slice(0, space.layout.owned, 1 + space.layout.owned // 4000)
        basis = np.array([difference[sample].ravel() for difference in earlier])
        miss = rates[sample].ravel() - basis.sum(axis=0)
        products = space.layout.sum(basis @ np.vstack([basis, miss]).T)
        sizes = np.sqrt(products.diagonal())
        if np.all(sizes > 0) and np.isfinite(products).all():
            gram = products[:, :-1] / np.outer(sizes, sizes)
            change = np.linalg.lstsq(gram, products[:, -1] / sizes, rcond=1e-12)[0]
            self._weights = 1 + change / sizes
