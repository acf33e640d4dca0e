"""The part of the energy that is treated implicitly: the quadratic e(u), with the constant."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_eop.algebra.calculus import gradient
from fem_eop.algebra.graph import ZERO, Node
from fem_eop.discrete.space.definite import as_matrix, is_indefinite
from fem_eop.discrete.space.operators import Entry, Operator, Slot, Term
from fem_eop.discrete.space.pointwise import Pointwise, check_finite
from fem_eop.discrete.space.space import Space
from fem_eop.flow.derivative import GRADIENT, MINUS_LAPLACIAN, SLOPES
from fem_eop.flow.regions import Region
from fem_eop.flow.split import Hessian, Split
from fem_eop.flow.symbols import jets

_ILL_POSED = (
    "The gradient coefficient of the energy is negative, so the flow is ill-posed: "
    "the term in the highest derivative of each field must be positive."
)


class QuadraticPart:
    """One region's share of e.

    Its quadratic form in the gradients is applied as a matrix. The rest is evaluated at the points
    as it was written: a matrix would lose the digits of a narrow well far from 0.

    Attributes:
        stiff: The Hessian of that form, and `operator` that of all of e.
    """

    def __init__(self, space: Space, region: Region, split: Split) -> None:
        self._stiff = by_slots(space, split.stiff)
        self._others = by_slots(space, split.local_hessian)
        self._leading = leading = _leading(space, region, split)
        self._is_tied = any(x.value.field in group for group in space.problem.tied for x in leading)
        pairs = [(a, b) for a in leading for b in leading]
        sums = [split.stiff.get(at, ZERO) + split.local_hessian.get(at, ZERO) for at in pairs]
        entries = [*self._stiff.values(), *self._others.values(), *sums]
        self._coefficients = Pointwise(space, space.points(region), entries)
        slopes = gradient(split.local)
        formulas = [split.local, *(slopes.get(jet, ZERO) for jet in jets([split.local]))]
        self._local = Pointwise(space, space.points_for(region, formulas), formulas)
        self.pointwise = [self._coefficients, self._local]

    def update(self) -> None:
        """Build the terms from the data that `pointwise` has read."""
        points, values = self._coefficients.points, self._coefficients()
        check_finite(
            *values, *self._local([0 * self._local.points.weights] * len(self._local.jets))
        )
        entries = [
            Entry(row, column, Term(points, test, trial, h))
            for ((row, test), (column, trial)), h in zip(
                [*self._stiff, *self._others], values, strict=False
            )
        ]
        self.stiff, self.operator = Operator(entries[: len(self._stiff)]), Operator(entries)
        self._highest = values[len(entries) :]
        if self._highest and not self._is_tied and is_indefinite(as_matrix(self._highest)):
            raise ValueError(_ILL_POSED)

    def check_along(self, normals: np.ndarray) -> None:
        """Under constraints with these `normals` at some nodes, only their tangents must cost."""
        if not (self._is_tied and len(self._coefficients.points.weights)):
            return
        fields, kinds, _ = zip(*(jet.value for jet in self._leading), strict=True)
        across = np.einsum("jan,jbn->nab", normals[:, fields], normals[:, fields])
        along = np.eye(len(fields)) - across * [[a is b for a in kinds] for b in kinds]
        means = np.array(as_matrix([np.mean(each) for each in self._highest]))
        if np.any(np.linalg.eigvalsh(along @ means @ along) < -1e-10 * np.abs(means).max()):
            raise ValueError(_ILL_POSED)

    def add_local(self, u: np.ndarray, dual: np.ndarray, samples: dict) -> float:
        """Add the derivative of all but `stiff` to `dual`, and give its value on this rank."""
        density, *slopes = self._local(self._local.sample(u, samples))
        self._local.add_tested(slopes, dual)
        return self._local.integral(density)


def _leading(space: Space, region: Region, split: Split) -> Sequence[Node]:
    """The highest derivatives. They must cost energy, unless another term can make up for them."""
    splits = {r: s for r, s in space.problem.splits.items() if r.may_overlap(region)}
    others = [a.inner for s in splits.values() for a in s.auxiliaries]
    others += [s.quadratic for r, s in splits.items() if r != region]
    elsewhere = set(jets([*others, *space.problem.couplings.values()]))
    return [
        jet
        for jet in jets([split.quadratic])
        for field, kind, _ in [jet.value]
        if (kind is MINUS_LAPLACIAN if field in space.problem.with_laplacian else kind.is_slope)
        and jet not in elsewhere
        and not region.on_boundary
    ]


def by_slots(space: Space, hessian: Hessian) -> dict[tuple[Slot, Slot], Any]:
    """A Hessian's entries by slots. Those that add up to h∇u·∇v become one."""
    entries = {(space.slot(a), space.slot(b)): h for (a, b), h in hessian.items()}
    for row, column in dict.fromkeys((a[0], b[0]) for a, b in entries):
        keys = [((row, axis), (column, axis)) for axis in SLOPES[: space.symbols.dimension]]
        if len({entries.get(key) for key in keys}) == 1 and keys[0] in entries:
            entries[(row, GRADIENT), (column, GRADIENT)] = entries[keys[0]]
            for key in keys:
                del entries[key]
    return entries
