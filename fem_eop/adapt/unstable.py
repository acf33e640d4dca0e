"""The cells in which a nearly uniform state is unstable, so that the faintest ripple grows."""

from functools import lru_cache

import numpy as np

from fem_eop.adapt.coefficients import Coefficients
from fem_eop.algebra.calculus import gradient, hessian
from fem_eop.algebra.graph import Node
from fem_eop.algebra.kernel import Kernel
from fem_eop.flow.derivative import MINUS_LAPLACIAN, VALUE, Derivative
from fem_eop.flow.problem import Problem
from fem_eop.flow.symbols import VARIED, Jet

# Fields are nearly uniform in a cell if they span less than this share of their range. Across an
# interface that is a cell of 0.14 ℓ, far below any useful size.
_CALM = 0.05
# Wave numbers times the least size. They are 3% apart, for a crystal's narrow band.
_WAVES = np.append(0, np.geomspace(0.05, 20, 200))
# A curvature below this share of the largest is rounding.
_FLAT = 1e-9
# The power of the wave number that each derivative gives to a wave along x.
_POWERS = {VALUE: 0, Derivative.X: 1, MINUS_LAPLACIAN: 2}


class Unstable:
    """Finds where some wave lowers the energy. Unknowns in equilibrium are left out."""

    def __init__(self, problem: Problem, coefficients: Coefficients, min_size: float) -> None:
        parts = [(region, split.density) for region, split in problem.splits.items()]
        parts += [x for x in problem.couplings.items() if not problem.symbols.in_equilibrium(x[1:])]
        self._parts = [
            (coefficients.cells(region), *_curvatures(density))
            for region, density in parts
            if not region.on_boundary
        ]
        # Without Δφ, the longest waves are the least stable.
        self._waves = _WAVES / min_size if problem.with_laplacian else np.zeros(1)
        self._coefficients = coefficients

    def __call__(self, values: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        """Which owned cells are, given the fields by field, node and cell, and their ranges."""
        fields, _, count = values.shape
        means = values.mean(axis=1)
        by_power = np.zeros((5 if len(self._waves) > 1 else 1, fields, fields, count))
        for cells, pairs, kernel in self._parts:
            data = self._coefficients.data(kernel).items()
            at = {x: table[cells].mean(axis=1) if x.varies else table for x, table in data}
            jets = [
                means[x.value.field, cells] * (x.value.derivative is VALUE)
                for x in kernel.variables
            ]
            for (a, b), entry in zip(pairs, kernel(jets, kernel.prepare(at)), strict=True):
                power = _POWERS[a.derivative] + _POWERS[b.derivative]
                if power % 2 == 0 and power < len(by_power):
                    finite = np.where(np.isfinite(entry), entry, 0)
                    by_power[power, a.field, b.field, cells] += finite
        is_calm = np.all(np.ptp(values, axis=1) <= _CALM * ranges[:, None], axis=0)
        result = np.zeros(count, bool)
        for wave in self._waves:
            matrix = np.tensordot(wave ** np.arange(len(by_power)), by_power, 1)
            # A dominant diagonal spares nearly all cells the eigenvalues.
            is_dominant = np.all(np.abs(matrix).sum(axis=1) <= 2 * matrix.diagonal().T, axis=0)
            doubtful = is_calm & ~is_dominant
            spectra = np.linalg.eigvalsh(matrix[..., doubtful].T)
            result[doubtful] |= spectra[:, 0] < -_FLAT * np.abs(spectra[:, -1])
        return result


@lru_cache(maxsize=8)
def _curvatures(density: Node) -> tuple[list[tuple[Jet, Jet]], Kernel]:
    """The second derivatives that a wave along x feels. They are the same on every mesh."""

    def is_felt(x: Node) -> bool:
        return x.value.kind is VARIED and x.value.derivative in _POWERS

    rows = hessian({x: slope for x, slope in gradient(density).items() if is_felt(x)})
    entries = {(a.value, b.value): h for a in rows for b, h in rows[a].items() if is_felt(b)}
    return list(entries), Kernel(list(entries.values()))
