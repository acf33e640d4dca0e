"""Sources and fluxes as formulas at quadrature points, with their derivatives."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fem_eop.algebra.calculus import gradient
from fem_eop.algebra.graph import ZERO, Node, substitute
from fem_eop.discrete.energy.quadratic import by_slots
from fem_eop.discrete.space.operators import Entry, Term
from fem_eop.discrete.space.pointwise import Pointwise
from fem_eop.discrete.space.space import Space
from fem_eop.flow.derivative import SLOPES, VALUE, Derivative
from fem_eop.flow.quadrature import fitted
from fem_eop.flow.regions import Region
from fem_eop.flow.symbols import RATE, VARIED, Kind, jet, jets


class Drive:
    """Σ ∫ h ∂v in one field's equation, with `formulas` h, and its derivative `by` one kind."""

    def __init__(
        self,
        space: Space,
        field: int,
        region: Region,
        formulas: Mapping[Derivative, Node],
        by: Kind,
    ) -> None:
        self.field, self.region, self.formulas, self.by = field, region, formulas, by
        slopes = {}
        for test, formula in formulas.items():
            known = gradient(formula)
            for x in jets(known):
                if x.value.kind is by and x.value.field < space.fields:
                    slopes[jet(field, test), x] = -known[x]
        entries = by_slots(space, slopes)
        # Each with the field that it reads, and what is taken of v and of that field.
        self.keys = [
            (space.state.block(at).field, test, trial) for (_, test), (at, trial) in entries
        ]
        self.points: Any = space.points(region) if entries else None
        if entries and by is RATE and set(formulas) == {VALUE}:
            self.points = space.points_for(region, [formulas[VALUE]])
        self.pointwise = Pointwise(space, self.points, list(entries.values()))

    def __bool__(self) -> bool:
        return bool(self.keys)

    def values(self, u: np.ndarray, fallback: np.ndarray) -> list[Any]:
        """The coefficients of minus the derivative, one for each of `keys`."""
        return self.pointwise.in_domain(self.pointwise.sample(u), fallback)

    def entries(self, values: list[Any]) -> list[Entry]:
        return [
            Entry(self.field, column, Term(self.points, test, trial, h))
            for (column, test, trial), h in zip(self.keys, values, strict=True)
        ]


class Flux:
    """∫ j·∇v in one field's equation. `pointwise` gives j while all rates are 0."""

    def __init__(self, space: Space, field: int, components: list[Node]) -> None:
        region = space.region_for("The flux", 1, *space.symbols.varying(components))
        rates = {x: ZERO for x in jets(components) if x.value.kind is RATE}
        self.field, self.at_rest = field, substitute(components, rates)
        self.pointwise = Pointwise(space, space.points(region), self.at_rest)
        self.by_fields, self.by_rates = (
            Drive(space, field, region, dict(zip(SLOPES, formulas, strict=False)), by)
            for formulas, by in ((self.at_rest, VARIED), (components, RATE))
        )

    def add(self, u: np.ndarray, fallback: np.ndarray, dual: np.ndarray) -> None:
        function, points = self.pointwise, self.pointwise.points
        values = function.in_domain(function.sample(u), fallback)
        for axis, formula, component in zip(SLOPES, self.at_rest, values, strict=False):
            if formula is not ZERO:
                dual[self.field] += points.test(axis, component * points.weights)


def sources_by_rates(space: Space) -> list[Drive]:
    """They take the mass matrix's rule, or a small capacity could leave that indefinite."""
    bulk, drives = space.bulk.region, []
    for field, parts in enumerate(space.problem.rate_sources):
        for given, formula in parts:
            region = replace(
                given, degree=bulk.degree, rule=None if given.on_boundary else bulk.rule
            )
            data = space.symbols.varying(gradient(formula).values())
            region = fitted("source", region, space.problem.space, *data)
            drives.append(Drive(space, field, region, {VALUE: formula}, RATE))
    return list(filter(None, drives))


def sources_by_fields(space: Space) -> list[Drive]:
    """They take the source's own rule, or a stiff one would not be stable where it jumps."""
    drives = [
        Drive(space, field, source.region, {VALUE: source.formula}, VARIED)
        for field, sources in enumerate(space.problem.sources)
        for source in sources
        if not source.is_explicit
    ]
    return list(filter(None, drives))
