"""The sources, which DOLFINx assembles as the user wrote them."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from fem_eop.discrete.space.functions import blank, write
from fem_eop.discrete.space.pointwise import Watch
from fem_eop.discrete.space.space import Space
from fem_eop.flow.limits import shallow_enough
from fem_eop.flow.regions import Region, integrands
from fem_eop.flow.rules import custom_rule, quadrature_elements


class Sources:
    """The dual f, at fields other than the user's.

    Attributes:
        parts: For each field that has a source, its integrands, each with its region and rule.
    """

    @shallow_enough()
    def __init__(self, space: Space) -> None:
        problem, v = space.problem, ufl.TestFunction(space.problem.space)
        self.parts = {k: _parts(space, s) for k, s in enumerate(problem.sources) if s is not None}
        self._space = space
        self._stand_ins = {given: blank(space, given) for given in problem.varied if self.parts}
        forms: dict[int, Any] = {
            field: sum(ufl.replace(f, self._stand_ins) * v * space.measures.of(r) for r, f in parts)
            for field, parts in self.parts.items()
        }
        self._forms = {field: space.compiler.form(form) for field, form in forms.items()}
        self._watch = Watch(forms.values())
        self._dual = np.broadcast_to(0.0, (space.fields, space.layout.size))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """The dual at the state `u`. An earlier result is never written to."""
        if self._stand_ins:
            write(self._space, u, list(self._stand_ins.values()))
        if self._forms and self._watch.has_changed():
            self._watch.forget()
            self._dual = np.zeros(self._dual.shape)
            for field, form in self._forms.items():
                fem.assemble_vector(self._dual[field], form)
            self._watch.remember()
        return self._dual


def _parts(space: Space, source: ufl.Form) -> list[tuple[Region, Any]]:
    degree, parts = space.problem.space.ufl_element().degree, []
    for region, integrand in integrands("source", expand_derivatives(source), space.problem.degree):
        if found := quadrature_elements(integrand):
            # UFL merges integrals with equal metadata, and the element would then rule them all.
            region = replace(region, rule=custom_rule(*found[0][1].custom_quadrature()))
        # UFL's estimate is exact for polynomials, but grows without need for other functions.
        enough = degree + min(estimate_total_polynomial_degree(integrand), degree + 6)
        parts.append((replace(region, degree=region.degree or enough), integrand))
    return parts
