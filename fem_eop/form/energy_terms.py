"""The energy's terms in UFL, with UFL's own derivatives."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_eop.algebra.graph import Node, add
from fem_eop.discrete.energy.auxiliaries import LEAST_RADICAND
from fem_eop.discrete.space.assembly import derivative
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.transport.linearised import Drive
from fem_eop.flow.regions import Region
from fem_eop.flow.split import Split
from fem_eop.flow.symbols import VARIED, jets
from fem_eop.form.at_points import at_points
from fem_eop.form.expressions import jet_of


class Quadratic:
    """e on one measure."""

    def __init__(self, given: Any, region: Region, split: Split) -> None:
        self._space, self.dx = given.space, given.measure(given.space.points(region))
        self._copies = given.copies
        self._density = add(a * b * h for (a, b), h in split.stiff.items()) / 2 + split.local

    def derivative(self, u: Any, z: Any) -> Any:
        """e'(u) in the direction z."""
        at = {x: ufl.variable(jet_of(self._space, x, u)) for x in jets([self._density])}
        return _along(self._space, self._copies.expression(self._density, at), at, z)


class Square:
    """A term wQ², linearised at φ̄."""

    def __init__(self, given: Any, square: Any, q_star: np.ndarray, offset: float) -> None:
        space, points, auxiliary = given.space, square.points, square.auxiliary
        self._space, self._variables, self._pairs = space, square.inner.jets, square.pairs
        self.dx, self.q_star = given.measure(points), at_points(points, q_star, "q")
        at = {x: ufl.variable(jet_of(given.space, x, given.bar.u)) for x in self._variables}
        self.w, inner = (
            given.copies.expression(f, at) for f in (auxiliary.weight, auxiliary.inner)
        )
        marked, density = list(at.values()), self.w * (inner if square.is_root else inner**2)
        self._slopes = [ufl.diff(inner, x) for x in marked]
        if square.is_root:
            C0 = fem.Constant(points.mesh, offset)
            root = ufl.sqrt(ufl.max_value(inner + C0, LEAST_RADICAND * C0))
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
        return sum(slope * jet_of(self._space, x, z) for slope, x in pairs)

    def hessian(self, y: Any, z: Any) -> Any:
        """The second derivative of wQ² in the directions y and z."""
        y, z = ([jet_of(self._space, x, each) for x in self._variables] for each in (y, z))
        return sum(
            bend * (y[a] * z[b] + y[b] * z[a] if a != b else y[a] * z[a])
            for bend, (a, b) in zip(self._bends, self._pairs, strict=True)
        )


class Linearised:
    """A functional on one measure, with its derivatives at φ̄."""

    def __init__(self, given: Any, region: Region, density: Node) -> None:
        self._space, self.dx = given.space, given.measure(given.space.points(region))
        self._at = {x: ufl.variable(jet_of(given.space, x, given.bar.u)) for x in jets([density])}
        self._density = given.copies.expression(density, self._at)

    def derivative(self, z: Any) -> Any:
        """The first derivative in the direction z."""
        varied = {x: marked for x, marked in self._at.items() if x.value.kind is VARIED}
        return _along(self._space, self._density, varied, z)

    def hessian(self, y: Any, z: Any) -> Any:
        """The derivative of that in the direction y, which the frozen parts follow too."""
        return _along(self._space, self.derivative(z), self._at, y)


class Constraint(Linearised):
    """A part of the constraint with this `number`, with this step's λ and the last one's."""

    def __init__(self, given: Any, region: Region, density: Node, number: int) -> None:
        super().__init__(given, region, density)
        mesh, last = given.space.problem.space.mesh, given.stage.multipliers.values[number]
        self.number = number
        self.multiplier, self.last_multiplier = fem.Constant(mesh, last), fem.Constant(mesh, last)


class Driving:
    """A source or a flux, Σ h ∂v, by one kind of variable. It is linear in the rates."""

    def __init__(self, given: Any, drive: Drive, share: Any = 1) -> None:
        self._space, self._drive, self._share = given.space, drive, share
        self.dx, space = given.measure(given.space.points(drive.region)), given.space
        variables = jets(drive.formulas.values())
        # No derivative depends on a rate, so any value serves for it.
        at = {x: ufl.variable(jet_of(space, x, given.bar.u)) for x in variables}
        self._at = {
            x: at[x] for x in at if x.value.kind is drive.by and x.value.field < space.fields
        }
        self._parts = {d: given.copies.expression(h, at) for d, h in drive.formulas.items()}

    def derivative(self, y: Any, v: Any) -> Any:
        """In the direction of the state y."""
        return self._share * sum(
            _along(self._space, h, self._at, y) * derivative(v[self._drive.field], kind)
            for kind, h in self._parts.items()
        )


def _along(space: Space, expression: Any, variables: dict[Node, Any], z: Any) -> Any:
    """The derivative of an expression in `variables`, in the direction of the state z."""
    return sum(
        ufl.diff(expression, marked) * jet_of(space, x, z) for x, marked in variables.items()
    )
