"""Compares the width of an interface with the spacing of the nodes."""

from itertools import product
from typing import NamedTuple

import numpy as np

from fem_eop.algebra.calculus import derivative, gradient
from fem_eop.algebra.graph import ZERO, Node, add
from fem_eop.discrete.space.pointwise import Pointwise
from fem_eop.discrete.space.space import Space
from fem_eop.flow.derivative import SLOPES, VALUE, Derivative
from fem_eop.flow.symbols import jet


class Interface(NamedTuple):
    """One field's interfaces, and the spacing of the nodes at them.

    Attributes:
        width: ℓ.
        tail: The length √(κ/F″) over which the field settles next to the end of the energy's
            domain, as it does next to 0 in a logarithm. Infinite if it is far from any.
    """

    field: int
    spacing: float
    width: float
    tail: float


def _curvature(slopes: dict[Node, Node], way: dict[int, int], kind: Derivative) -> Node:
    """The second derivative of a density with these `slopes`, along a mixture of the fields."""
    return add(
        derivative(slopes.get(jet(a, kind), ZERO), jet(b, kind)) * (way[a] * way[b])
        for a, b in product(way, repeat=2)
    )


class Resolution:
    """An interface has the width ℓ = √(κ/|F″|), with F″ at its most negative: ε in Allen-Cahn."""

    def __init__(self, space: Space) -> None:
        self._space = space
        by_tag: dict[int | None, Node] = {None: ZERO}
        for region, split in space.problem.splits.items():
            if not region.on_boundary:
                by_tag[region.tag] = by_tag.get(region.tag, ZERO) + split.density
        everywhere = by_tag.pop(None)
        # The gradient term may have a frozen coefficient.
        bulk = [terms for r, terms in space.problem.couplings.items() if not r.on_boundary]
        coupled, self._curvatures = gradient(add(bulk)), []
        for density in [everywhere + part for part in by_tag.values()] or [everywhere]:
            slopes = gradient(density)
            for field in sorted(set(range(space.fields)) - set(space.problem.with_laplacian)):
                # Among phases with a given sum, one can only grow at the cost of another.
                others = [k for g in space.problem.tied if field in g for k in g if k != field]
                way = {field: 1} | dict.fromkeys(others[:1], -1)
                slope = slopes.get(jet(field, VALUE), ZERO)
                pair = [_curvature(slopes, way, kind) for kind in (VALUE, SLOPES[0])]
                pair[1] += _curvature(coupled, way, SLOPES[0])
                self._curvatures.append((field, Pointwise(space, space.survey, [*pair, slope])))

    def coarseness(
        self, phi: np.ndarray, masses: tuple[float, ...], is_at_bound: np.ndarray
    ) -> list[Interface]:
        """One entry for each field that has an interface in `phi`, which may end at a bound."""
        space, layout, result = self._space, self._space.layout, []
        cells = space.bulk.mesh.topology.index_map(space.bulk.mesh.topology.dim).size_local
        degree = space.problem.space.ufl_element().degree
        for field, function in self._curvatures:
            function.read({})
            low, high = layout.max(
                [(-phi[field]).max(initial=-np.inf), phi[field].max(initial=-np.inf)]
            )
            # The last two lie a little beyond the field's range.
            values = -low + (high + low) * np.append(np.linspace(0, 1, 41), [-0.1, 1.1])
            # The other fields are taken at their means, and all derivatives as 0.
            known = {jet(k, VALUE): mass / space.volume for k, mass in enumerate(masses)}
            jets = [
                values
                if each is jet(field, VALUE)
                else np.float64(known.get(jet(*each.value[:2]), 0))
                for each in function.jets
            ]
            bend, kappa, slope, _ = np.broadcast_arrays(*function.at_typical_data(jets), values)
            bend, is_beyond = bend[:-2], ~np.isfinite(slope[-2:])
            at = np.argmin(np.nan_to_num(bend))
            # Only a field that reaches from one well to another has an interface.
            is_obstacle = is_at_bound[field] and high > -low and max(bend[[0, -1]]) < 0
            has_interface = bend[at] < 0 < min(bend[0], bend[-1]) or is_obstacle
            # Without a gradient term, a field that is not conserved is an ODE at each point.
            if not has_interface or (kappa[at] <= 0 and not space.problem.conserved[field]):
                continue
            weights = np.ptp(phi[field][space.problem.space.dofmap.list[:cells]], axis=1) ** 2
            total, weight = layout.sum([weights @ self._cell_sizes(), weights.sum()])
            # An obstacle's interface ends abruptly, and sticks on a mesh twice as fine.
            width = float(np.sqrt(max(kappa[at], 0) / -bend[at])) / (1 + is_obstacle)
            steepest = max(bend[[0, -1]][is_beyond], default=0)
            tail = float(np.sqrt(max(kappa[at], 0) / steepest)) if steepest else np.inf
            result.append(Interface(field, total / weight / degree, width, tail))
        return result

    def _cell_sizes(self) -> np.ndarray:
        """The side of the cube that a cell would be cut from."""
        points, dimension = self._space.bulk, self._space.bulk.mesh.topology.dim
        return (points.cell_volumes() / points.rule.weights.sum()) ** (1 / dimension)
