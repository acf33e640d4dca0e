"""Functionals of the fields that keep their values, and the multipliers that see to it."""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from fem_eop._parallel import anywhere
from fem_eop.algebra.calculus import gradient, hessian
from fem_eop.algebra.graph import ZERO, Node
from fem_eop.discrete.energy.auxiliaries import bounded, symmetric, zero_at_kinks
from fem_eop.discrete.space.operators import Operator
from fem_eop.discrete.space.pointwise import Pointwise, Watch
from fem_eop.discrete.space.space import Space
from fem_eop.flow.regions import Region
from fem_eop.flow.symbols import jets
from fem_eop.petsc.krylov import Action

# Below this share of what it could be, a rate of change is rounding.
_VANISHING = 1e-11
_TINY = 1e-6


class Multipliers(NamedTuple):
    """For each constraint: λ, the value C₀ that it keeps, and C − C₀."""

    values: np.ndarray
    targets: np.ndarray
    defects: np.ndarray


class _Part:
    """One region's share of one constraint."""

    def __init__(self, space: Space, index: int, region: Region, density: Node) -> None:
        self.index, points = index, space.points_for(region, [density])
        variables, first = jets([density]), gradient(density)
        second, slopes = hessian(first), [first.get(jet, ZERO) for jet in variables]
        pairs = combinations_with_replacement(variables, 2)
        bends = {(a, b): second[a][b] for a, b in pairs if b in second.get(a, ())}
        self.keys = [(points, space.slot(a), space.slot(b)) for a, b in bends]
        self.value = Pointwise(space, points, [density])
        self.slopes = Pointwise(space, points, [density, *slopes])
        self.bends = Pointwise(space, points, [density, *bends.values()])


class Constraints:
    """The functionals C, at the user's present coefficients."""

    def __init__(self, space: Space) -> None:
        self._space, given = space, space.problem.constraints.values()
        self._parts = [
            _Part(space, index, *part) for index, each in enumerate(given) for part in each.items()
        ]
        self._pointwise = [f for p in self._parts for f in (p.value, p.slopes, p.bends)]
        self._watch = Watch(datum for function in self._pointwise for datum in function.inputs())
        self.are_linear = not any(part.keys for part in self._parts)

    def __len__(self) -> int:
        return len(self._space.problem.constraints)

    def read_if_changed(self) -> bool:
        """Take the present values of the user's coefficients, and tell whether they are new."""
        if not len(self) or not anywhere(self._space.layout.comm, self._watch.has_changed()):
            return False
        self._watch.forget()
        cache: dict = {}
        for function in self._pointwise:
            function.read(cache)
        self._watch.remember()
        return True

    def values(self, u: np.ndarray) -> np.ndarray:
        """C(u)."""
        totals, samples = np.zeros(len(self)), dict[Any, Any]()
        for part in self._parts:
            totals[part.index] += part.value.integral(*part.value(part.value.sample(u, samples)))
        return self._space.layout.sum(totals) if len(self) else totals

    def are_met(self, u: np.ndarray, targets: np.ndarray) -> bool:
        """Whether a tiny share of `u` could bring each C to its target."""
        sizes = self._space.layout.sum(np.abs(self.gradients(u, u) * u).sum((1, 2)))
        return bool(np.all(np.abs(self.values(u) - targets) <= _TINY * sizes))

    def gradients(self, u: np.ndarray, fallback: np.ndarray) -> np.ndarray:
        """The duals C'(u), one for each constraint."""
        duals, samples = np.zeros((len(self), *u.shape)), dict[Any, Any]()
        for part in self._parts:
            density, *slopes = part.slopes.in_domain(part.slopes.sample(u, samples), fallback)
            part.slopes.add_tested([zero_at_kinks(s, density) for s in slopes], duals[part.index])
        return duals

    def hessian(self, multipliers: np.ndarray, u: np.ndarray, fallback: np.ndarray) -> Operator:
        """−Σ λC″(u)."""
        result, samples = Operator(), dict[Any, Any]()
        for part in filter(lambda part: part.keys, self._parts):
            _, *bends = part.bends.in_domain(part.bends.sample(u, samples), fallback)
            scaled = (-multipliers[part.index] * bounded(bend) for bend in bends)
            result += symmetric(dict(zip(part.keys, scaled, strict=True)))
        return result

    def potentials(self, u: np.ndarray) -> np.ndarray:
        """δC/δφ, for each constraint and field."""
        return np.array([self._space.potential(dual) for dual in self.gradients(u, u)])

    def start(
        self, u: np.ndarray, mu: np.ndarray, mobility: Operator, along: Action
    ) -> tuple[Multipliers, np.ndarray]:
        """The multipliers with which no C changes, and μ with them, from δE/δφ = `mu`.

        `along` gives the part of a potential that can move the fields.
        """
        layout, targets, whole = self._space.layout, self.values(u), self.potentials(u)
        potentials = np.array(list(map(along, whole)))
        diagonal = np.zeros_like(mu)
        for row, column, term, _ in mobility:
            diagonal[row] += term.main_diagonal() * (row == column and term.test == term.trial)
        fluxes = np.array([mobility.apply(each).ravel() for each in potentials])
        flat = potentials.reshape(len(self), -1)
        gram, loads = layout.sum(fluxes @ flat.T), layout.sum(fluxes @ mu.ravel())
        largest = layout.sum(whole.reshape(len(self), -1) ** 2 @ diagonal.ravel())
        _check_independent(list(self._space.problem.constraints), targets, gram, largest)
        values = np.linalg.solve(gram, loads)
        return Multipliers(values, targets, 0 * targets), mu - np.tensordot(values, potentials, 1)


def _check_independent(
    numbers: list[int], targets: np.ndarray, gram: np.ndarray, largest: np.ndarray
) -> None:
    """`gram` has the rates at which the multipliers change the constraints."""
    for k, number in enumerate(numbers):
        if not np.isfinite(targets[k] + gram[k, k]):
            raise ValueError(
                f"constraints[{number}] or its derivative is not finite for the present fields: "
                "check its coefficients, and start strictly inside its domain."
            )
        if gram[k, k] <= _VANISHING * largest[k]:
            raise ValueError(
                f"The flow cannot change constraints[{number}], so it needs no multiplier. A "
                "conserved field keeps its integral already: leave that out. Otherwise the fields "
                "may not have been set yet, or have no mobility, or an equation holds them."
            )
        sizes = np.sqrt(gram.diagonal()[: k + 1])
        if np.linalg.eigvalsh(gram[: k + 1, : k + 1] / np.outer(sizes, sizes))[0] < _VANISHING:
            raise ValueError(
                f"constraints[{number}] depends on the others, at least for the present fields: "
                "leave it out."
            )
