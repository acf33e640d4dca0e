"""The energy's terms in UFL, with UFL's own derivatives."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_eop.algebra.graph import add
from fem_eop.flow.regions import Region
from fem_eop.flow.split import Split
from fem_eop.flow.symbols import jets
from fem_eop.form.at_points import at_points


class Quadratic:
    """e on one measure."""

    def __init__(self, given: Any, region: Region, split: Split) -> None:
        self._given, self.dx = given, given.measure(given.space.points(region))
        self._density = add(a * b * h for (a, b), h in split.stiff.items()) / 2 + split.local

    def derivative(self, u: Any, z: Any) -> Any:
        """e'(u) in the direction z."""
        given = self._given
        at = {x: ufl.variable(given.jet(x, u)) for x in jets([self._density])}
        e = given.copies.expression(self._density, at)
        return sum(ufl.diff(e, variable) * given.jet(x, z) for x, variable in at.items())


class Auxiliary:
    """A term wQ², linearised at φ̄."""

    def __init__(self, given: Any, square: Any, q_star: np.ndarray, offset: float) -> None:
        space, points, auxiliary = given.space, square.points, square.auxiliary
        self._given, self._variables, self._pairs = given, square.inner.jets, square.pairs
        self.dx, self.q_star = given.measure(points), at_points(points, q_star, "q")
        at = {x: ufl.variable(given.jet(x, given.bar.u)) for x in self._variables}
        self.w, inner = (
            given.copies.expression(f, at) for f in (auxiliary.weight, auxiliary.inner)
        )
        marked, density = list(at.values()), self.w * (inner if square.is_root else inner**2)
        self._slopes = [ufl.diff(inner, x) for x in marked]
        if square.is_root:
            C0 = fem.Constant(points.mesh, offset)
            root = ufl.sqrt(ufl.max_value(inner + C0, C0 / 8))
            self._slopes = [slope / (2 * root) for slope in self._slopes]
        pairs = square.pairs if given.is_stabilised else []
        self._bends = [ufl.diff(ufl.diff(density, marked[a]), marked[b]) for a, b in pairs]

        if not np.isfinite(auxiliary.inner.degree):
            # UFL gives NaN at a kink and outside the energy's domain, where the step has values.
            check = space.points(points.region).evaluate(
                inner + sum(self._slopes + self._bends), keep=False
            )
            if not np.isfinite(space.layout.sum([check.sum()])[0]):
                stage = given.stage
                values = square.derivatives(offset, stage.u_bar, stage.latest.u, bool(pairs), {})
                self._slopes, self._bends = (
                    [at_points(points, x, "D") for x in each] for each in values
                )

    def D(self, z: Any) -> Any:
        """The derivative of Q in the direction z."""
        pairs = zip(self._slopes, self._variables, strict=True)
        return sum(slope * self._given.jet(x, z) for slope, x in pairs)

    def hessian(self, y: Any, z: Any) -> Any:
        """The second derivative of wQ² in the directions y and z."""
        y, z = ([self._given.jet(x, each) for x in self._variables] for each in (y, z))
        return sum(
            bend * (y[a] * z[b] + y[b] * z[a] if a != b else y[a] * z[a])
            for bend, (a, b) in zip(self._bends, self._pairs, strict=True)
        )
