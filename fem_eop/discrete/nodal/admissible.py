"""The values that the fields may take at the nodes, and the way back to them."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from fem_eop._errors import Inadmissible
from fem_eop._parallel import anywhere
from fem_eop.algebra.calculus import gradient, hessian
from fem_eop.algebra.graph import ZERO, Node
from fem_eop.discrete.energy.auxiliaries import bounded, symmetric
from fem_eop.discrete.nodal.points import AtNodes
from fem_eop.discrete.nodal.polytope import Face, Polytope, dot, orthonormal
from fem_eop.discrete.space.operators import Operator
from fem_eop.discrete.space.pointwise import Pointwise, Watch
from fem_eop.discrete.space.space import Space
from fem_eop.flow.symbols import jets

# As shares of the fields' size: a distance that counts as 0, and one that Newton's method leaves.
_ROUNDING, _REACHED = 1e-12, 1e-15
_NEWTON_STEPS = 80


class _Equation:
    """One constraint C = 0. `rows` are those of its fields."""

    def __init__(self, space: Space, points: AtNodes, formula: Node) -> None:
        variables, first = jets([formula]), gradient(formula)
        second, pairs = hessian(first), combinations_with_replacement(variables, 2)
        bends = {(a, b): second[a][b] for a, b in pairs if b in second.get(a, ())}
        self.rows = [x.value.field for x in variables]
        self.keys = [(points, space.slot(a), space.slot(b)) for a, b in bends]
        self.slopes = Pointwise(space, points, [formula, *(first.get(x, ZERO) for x in variables)])
        self.bends = Pointwise(space, points, [formula, *bends.values()])


class Admissible:
    """A flow's bounds and its constraints at the nodes, at the user's present coefficients."""

    def __init__(self, space: Space) -> None:
        self._space, self._layout, problem = space, space.layout, space.problem
        self._names, self.points = problem.components.names, AtNodes(space)
        self._rising = np.array(problem.irreversible)[:, None]
        sides = {
            (side, k): x for k, pair in enumerate(problem.bounds) for side, x in enumerate(pair)
        }
        given = {at: bound for at, bound in sides.items() if bound is not None}
        if (given or self._rising.any()) and not self.points.are_positive:
            raise ValueError(
                "bounds and irreversible need basis functions with positive integrals, or a pure "
                "phase would not stay at its bound, and these have none at some nodes. Use degree "
                "1, triangles of degree 3, or intervals, quadrilaterals or hexahedra. With a "
                "weight that vanishes on an axis, use degree 1."
            )
        self._places, self._bounds = list(given), Pointwise(space, self.points, [*given.values()])
        self._numbers = list(problem.equations)
        self._equations = [_Equation(space, self.points, x) for x in problem.equations.values()]
        self._pointwise = [self._bounds, *(f for e in self._equations for f in (e.slopes, e.bends))]
        self._watch = Watch(datum for function in self._pointwise for datum in function.inputs())
        self.are_linear = not any(equation.keys for equation in self._equations)

    def read(self) -> None:
        """Take the present values of the user's coefficients, if they are new."""
        if not anywhere(self._layout.comm, self._watch.has_changed()):
            return
        self._watch.forget()
        cache: dict = {}
        for function in self._pointwise:
            function.read(cache)
        sides = np.full((2, self._space.fields, self._layout.size), np.inf)
        sides[0] *= -1
        for place, values in zip(self._places, self._bounds(), strict=True):
            sides[place] = values
        self.low, self.high = sides
        self._sizes = np.abs(sides).max(axis=(0, 2), where=np.isfinite(sides), initial=0)
        self._refuse(
            ~(self.low <= self.high) | np.isposinf(self.low) | np.isneginf(self.high),
            "The bounds of {name!r} leave it no value: at {place} they are {0:g} and {1:g}.",
            "Give them as (low, high), and check their coefficients.",
            *sides,
        )
        self._watch.remember()

    def polytope(self, at: np.ndarray, known: np.ndarray | None = None) -> Polytope:
        """With C(x) taken as C(`known`) + C'(`at`)(x − `known`). By default that is C's tangent."""
        values, slopes = self._linearised(at)
        if known is None:
            known = at
        elif self._equations and known is not at:
            values = self._linearised(known)[0]
        offsets = np.einsum("jkn,kn->jn", slopes, known) - values
        return Polytope(self.low, self.high, *orthonormal(slopes, offsets))

    def for_step(
        self, polytope: Polytope, latest: np.ndarray, fixed: np.ndarray, values: np.ndarray
    ) -> Polytope:
        """`polytope` for a step from the fields `latest`, with the `fixed` entries at `values`."""
        if self._rising.any():
            low = np.where(self._rising, np.maximum(latest, self.low), self.low)
            polytope = replace(polytope, low=low)
            self._refuse(
                low > self.high,
                "{name!r} is irreversible, but at {place} its upper bound has fallen below it.",
                "Keep that bound from falling.",
            )
        if not anywhere(self._layout.comm, fixed.any()):
            return polytope
        inside = polytope.clipped(values)
        self._refuse(
            fixed & self._differ(inside, values),
            "The Dirichlet value of {name!r} at {place} is {0:g}, but must be from {1:g} to {2:g}.",
            "Keep it within the bounds" + ", and from falling" * bool(self._rising.any()) + ".",
            values,
            polytope.low,
            polytope.high,
        )
        return polytope.pinned(fixed, inside)

    def start(self, phi: np.ndarray) -> np.ndarray:
        """The user's fields, which must be within the bounds, brought onto the constraints."""
        self.read()
        inside = np.clip(phi, self.low, self.high)
        self._refuse(
            self._differ(inside, phi),
            "{name!r} starts outside its bounds: at {place} it is {0:.9g}, and the nearest "
            "bound is {1:.9g}.",
            "Clip its values, as with np.clip(phi.x.array, low, high, out=phi.x.array).",
            phi,
            inside,
        )
        phi = self.projected(inside, self.polytope(inside))
        self._refuse(
            ~self.polytope(phi).normals.any(axis=1),
            "{constraint} depends on those before it, or has no slope, at {place}.",
            "Leave it out, or write it so that its derivative is not 0 where it holds.",
        )
        return phi

    def holds(self, phi: np.ndarray) -> bool:
        """Whether the fields meet all bounds and constraints, to rounding."""
        self.read()
        is_outside = self._differ(np.clip(phi, self.low, self.high), phi).any()
        return not anywhere(self._layout.comm, is_outside or self._unmet(phi, _ROUNDING).any())

    def projected(self, phi: np.ndarray, within: Polytope) -> np.ndarray:
        """Nearby fields on the constraints, and `within` those bounds. What is at a bound stays."""
        phi = within.clipped(phi)
        if not self._equations:
            return phi
        with np.errstate(all="ignore"):
            reached = self._newton(phi, within.pinned(within.touches(phi), phi))
            if (is_stuck := self._unmet(reached, _ROUNDING).any(axis=0)).any():
                reached = np.where(is_stuck, self._newton(phi, within), reached)
            unmet = self._unmet(reached, _ROUNDING)
        self._refuse(
            unmet,
            "The fields cannot be brought onto {constraint} at {place}.",
            "Check that the bounds, the Dirichlet values and the other constraints allow it "
            "there. Start nearer to it: a vector of length 0, for one, has no direction.",
        )
        return self._layout.share(reached[:, : self._layout.owned])

    def _newton(self, phi: np.ndarray, within: Polytope) -> np.ndarray:
        for _ in range(_NEWTON_STEPS):
            if not (is_off := self._unmet(phi, _REACHED).any(axis=0)).any():
                break
            tangent = replace(self.polytope(phi), low=within.low, high=within.high)
            phi, earlier = np.where(is_off, tangent.nearest(phi), phi), phi
            if not np.any(np.abs(phi - earlier) > _REACHED * np.abs(earlier).max(axis=0)):
                break
        return phi

    def hessian(self, multipliers: np.ndarray, u: np.ndarray) -> Operator:
        """−Σ λC″ for the state `u`, at the nodes."""
        result = Operator()
        for multiplier, equation in zip(multipliers, self._equations, strict=True):
            if equation.keys:
                _, *bends = equation.bends(equation.bends.sample(u))
                lumped = self.points.lumped(multiplier)
                scaled = (-lumped * bounded(bend) for bend in bends)
                result += symmetric(dict(zip(equation.keys, scaled, strict=True)))
        return result

    def multipliers(self, phi: np.ndarray, face: Face, reaction: np.ndarray) -> np.ndarray:
        """The λ for which Σ λC'(`phi`) is the `reaction`, in the entries that are free."""
        slopes, result = self._linearised(phi)[1], np.zeros((len(self._equations), phi.shape[1]))
        for j in reversed(range(len(result))):
            size = dot(face.normals[j], slopes[j])
            result[j] = dot(face.normals[j], reaction) / np.where(size, size, np.inf)
            reaction = reaction - result[j] * slopes[j]
        return result

    def _linearised(self, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each C, and its derivative."""
        slopes = np.zeros((len(self._equations), *phi.shape))
        values = np.zeros((len(slopes), phi.shape[1]))
        for j, equation in enumerate(self._equations):
            values[j], *found = equation.slopes([phi[row] for row in equation.rows])
            for row, slope in zip(equation.rows, found, strict=True):
                slopes[j, row] = slope
        return values, slopes

    def _unmet(self, phi: np.ndarray, share: float) -> np.ndarray:
        """Where each C is more than this share of the fields could make of it."""
        values, slopes = self._linearised(phi)
        sizes = np.abs(phi).max(axis=1, initial=0)
        return ~(np.abs(values) <= share * np.einsum("jkn,k->jn", np.abs(slopes), sizes))

    def _differ(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Beyond the rounding of a field, its bounds, and the fields that are tied to it."""
        sizes = self._layout.max(np.maximum(np.abs(second).max(axis=1, initial=0), self._sizes))
        for group in self._space.problem.tied:
            sizes[group] = sizes[group].max()
        return ~(np.abs(first - second) <= _ROUNDING * sizes[:, None])

    def _refuse(self, marks: np.ndarray, cause: str, remedy: str, *tables: np.ndarray) -> None:
        """Raise if there are `marks`, whose rows are those of the fields or of the constraints."""
        if found := self.points.first(marks, *tables):
            row, place, values = found
            words: dict[str, Any] = {"place": place}
            if "{constraint}" in cause:
                words["constraint"] = f"constraints[{self._numbers[row]}]"
            else:
                words["name"] = self._names[row]
            raise Inadmissible(cause.format(*values, **words), remedy)
