"""The terms that are linear in the fields: advection, and the derivatives of sources and fluxes."""

from collections.abc import Iterable, Mapping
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

type _Key = tuple[int, Derivative, Derivative]


class LinearTerms:
    """Σ ∫ h ∂φ ∂v in one field's equation, where each h is a formula.

    Attributes:
        keys: For each h, the field φ that it reads, and what is taken of v and of φ.
    """

    def __init__(self, space: Space, field: int, points: Any, terms: Mapping[_Key, Node]) -> None:
        self.field, self.points, self.keys = field, points, list(terms)
        self.pointwise = Pointwise(space, points, list(terms.values()))

    def __bool__(self) -> bool:
        return bool(self.keys)

    def values(self, u: np.ndarray, fallback: np.ndarray) -> list[Any]:
        """Each h at the state `u`, or at `fallback` where that is outside its domain."""
        return self.pointwise.in_domain(self.pointwise.sample(u), fallback)

    def entries(self, u: np.ndarray, fallback: np.ndarray) -> list[Entry]:
        return self.entries_with(self.values(u, fallback))

    def entries_with(self, values: Iterable[Any]) -> list[Entry]:
        return [
            Entry(self.field, column, Term(self.points, test, trial, h))
            for (column, test, trial), h in zip(self.keys, values, strict=True)
        ]


class Drive(LinearTerms):
    """Minus the derivative of Σ ∫ f ∂v `by` one kind of variable. `formulas` has each f."""

    def __init__(
        self, space: Space, field: int, region: Region, formulas: dict[Derivative, Node], by: Kind
    ) -> None:
        self.region, self.formulas, self.by = region, formulas, by
        slopes = {}
        for test, formula in formulas.items():
            known = gradient(formula)
            for x in jets(known):
                if x.value.kind is by and x.value.field < space.fields:
                    slopes[jet(field, test), x] = -known[x]
        terms = {
            (space.state.block(row).field, test, trial): h
            for ((_, test), (row, trial)), h in by_slots(space, slopes).items()
        }
        points: Any = space.points(region) if terms else None
        if terms and by is RATE and set(formulas) == {VALUE}:
            points = space.points_for(region, [formulas[VALUE]])
        super().__init__(space, field, points, terms)


class Flux:
    """∫ j·∇v in one field's equation. `pointwise` gives j while all rates are 0."""

    def __init__(self, space: Space, field: int, components: list[Node]) -> None:
        region = space.region_for("The flux", 1, *space.symbols.varying(components))
        rates = {x: ZERO for x in jets(components) if x.value.kind is RATE}
        self.field, self.at_rest = field, substitute(components, rates)
        self.pointwise = Pointwise(space, space.points(region), self.at_rest)
        at_rest = dict(zip(SLOPES, self.at_rest, strict=False))
        self.by_fields = Drive(space, field, region, at_rest, VARIED)
        whole = dict(zip(SLOPES, components, strict=False))
        self.by_rates = Drive(space, field, region, whole, RATE)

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
            rule = None if given.on_boundary else bulk.rule
            region = replace(given, degree=bulk.degree, rule=rule)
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
