"""Formulas at quadrature points, and the user's data that they read."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

from fem_eop.algebra.graph import Node
from fem_eop.algebra.kernel import Kernel
from fem_eop.discrete.space.operators import Values
from fem_eop.discrete.space.space import Space
from fem_eop.flow.symbols import VARIED, Kind


class Pointwise:
    """Evaluates several formulas at once. Values outside their domain come back as NaN."""

    def __init__(self, space: Space, points: Any, formulas: Sequence[Node]) -> None:
        self._space, self.points, self._kernel = space, points, Kernel(formulas)
        self.jets = self._kernel.variables
        self.slots = [space.slot(jet) for jet in self.jets]
        self._prepared: list[Values] = []

    def inputs(self) -> list[Any]:
        """The UFL objects whose values `read` takes."""
        return [self._space.symbols.data[leaf] for leaf in self._kernel.data]

    def read(self, cache: dict) -> None:
        """Take the present values of the user's data. `cache` shares them among callers."""
        symbols, values = self._space.symbols, cache.setdefault(self.points, {})
        for leaf in self._kernel.data:
            if leaf not in values and leaf.varies:
                values[leaf] = self.points.evaluate(symbols.data[leaf])
            elif leaf not in values:
                values[leaf] = symbols.constant(leaf)
        self._prepared = self._kernel.prepare(values)

    def sample(self, u: np.ndarray, cache: dict | None = None) -> list[np.ndarray]:
        """The jets of the unknowns `u`, at the points. `cache` shares those of one `u`."""
        known = {} if cache is None else cache.setdefault(self.points, {})
        for row, kind in self.slots:
            if (row, kind) not in known:
                known[row, kind] = self.points.sample(kind, u[row])
        return [known[slot] for slot in self.slots]

    def __call__(self, jets: Sequence[np.ndarray] = ()) -> list[Any]:
        return self._kernel(jets, self._prepared)

    def integral(self, values: Values) -> float:
        """This rank's part of the integral of one of the results."""
        weights = self.points.weights
        return float(weights @ values if np.ndim(values) else values * weights.sum())

    def add_tested(self, slopes: Sequence[Values], dual: np.ndarray, kind: Kind = VARIED) -> None:
        """Add Σ ∫ `slopes` ∂v to `dual`. Each jet has a slope, and those of one `kind` count."""
        for jet, (row, derivative), slope in zip(self.jets, self.slots, slopes, strict=True):
            if jet.value.kind is kind:
                dual[row] += self.points.test(derivative, slope * self.points.weights)

    def at_typical_data(self, jets: Sequence[Values]) -> list[Any]:
        """The values for any `jets`, with data that vary in space replaced by their means."""
        weights, prepared = self.points.weights, list(self._prepared)
        varying = [index for index, values in enumerate(prepared) if np.ndim(values)]
        *totals, measure = self._space.layout.sum(
            [*(weights @ prepared[index] for index in varying), weights.sum()]
        )
        for index, total in zip(varying, totals, strict=True):
            prepared[index] = total / measure
        return self._kernel(np.broadcast_arrays(*map(np.atleast_1d, jets)), prepared)

    def in_domain(self, jets: list[np.ndarray], fallback: np.ndarray) -> list[Any]:
        """The values, taken at the unknowns `fallback` at the points where any of them is NaN."""
        return self.admissible(jets, fallback)[1]

    def admissible(
        self, jets: list[np.ndarray], fallback: np.ndarray
    ) -> tuple[list[np.ndarray], list[Any]]:
        """The jets at which `in_domain` takes its values, and those."""
        values = self(jets)
        if all(np.isfinite(np.sum(value)) for value in values):
            return jets, values
        with np.errstate(invalid="ignore"):
            outside = ~np.isfinite(sum(values))
        pairs = zip(self.sample(fallback), jets, strict=True)
        jets = [np.where(outside, safe, jet) for safe, jet in pairs]
        return jets, self(jets)


def check_finite(*coefficients: Values) -> None:
    """The energy's coefficients must be finite on this rank."""
    if not all(np.isfinite(np.sum(values)) for values in coefficients):
        raise ValueError("A coefficient of the energy is NaN or infinite: check its values.")


class Watch:
    """Notices changes to Constants and Functions, which give no notice themselves."""

    def __init__(self, expressions: Iterable[Any]) -> None:
        constants: dict[int, Any] = {}
        functions: dict[int, Any] = {}
        for expression in dict.fromkeys(expressions):
            constants |= {id(c): c for c in extract_constants(expression)}
            functions |= {id(f): f for f in extract_coefficients(expression)}
        self._constants, self._functions = list(constants.values()), list(functions.values())
        self._seen: list[np.ndarray] | None = None

    def has_changed(self) -> bool:
        """Whether a value on this rank differs from the one that `remember` saw."""
        if self._seen is None:
            return True
        pairs = zip(self._seen, self._arrays(), strict=True)
        return not all(
            np.array_equal(a, b) or np.array_equal(a, b, equal_nan=True) for a, b in pairs
        )

    def remember(self) -> None:
        self._seen = [np.array(values) for values in self._arrays()]

    def forget(self) -> None:
        self._seen = None

    def _arrays(self) -> list[np.ndarray]:
        return [c.value for c in self._constants] + [f.x.array for f in self._functions]
