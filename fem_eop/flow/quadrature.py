"""Coefficients on quadrature elements, which have values at their own points and nowhere else."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type

from fem_eop._parallel import warn
from fem_eop.flow.regions import Region, integrands
from fem_eop.flow.rules import Rule, are_same, custom_rule, make_rule, quadrature_elements

INTERPOLATE = "interpolate it into a Lagrange or DG Function"


def rule_of(region: Region, space: fem.FunctionSpace) -> Rule:
    """The rule with which fields on `space` are integrated over `region`."""
    cell, degree = space.mesh.basix_cell(), space.ufl_element().degree
    return region.rule or make_rule(cell, degree, region.degree, region.on_boundary)


def unreadable(rule: Rule, *expressions: Any) -> list[str]:
    """The names of the coefficients that have no values at the points of `rule`."""
    return [
        function.name
        for function, element in quadrature_elements(*expressions)
        if not are_same(element.custom_quadrature()[0], np.concatenate(rule.points))
    ]


def common_element(name: str, *expressions: Any) -> Any:
    """The quadrature element that the coefficients share, or None if they have none."""
    found = quadrature_elements(*expressions)
    for function, element in found[1:]:
        if not all(map(are_same, element.custom_quadrature(), found[0][1].custom_quadrature())):
            raise ValueError(
                f"{name} has the coefficients {found[0][0].name!r} and {function.name!r} on "
                "quadrature elements with different rules. Give both the same degree and scheme, "
                "or put them into separate integrals."
            )
    return found[0][1] if found else None


def fitted(name: str, region: Region, space: fem.FunctionSpace, *expressions: Any) -> Region:
    """`region`, with the rule of the quadrature elements in `expressions` where that differs."""
    if not quadrature_elements(*expressions):
        return region
    strangers = unreadable(rule_of(region, space), *expressions)
    if not strangers:
        return region
    if region.on_boundary:
        raise off_the_boundary(name, strangers[0])
    element, cell = common_element(name, *expressions), space.mesh.basix_cell()
    points, weights = element.custom_quadrature()
    subject = f"{name} has the coefficient {strangers[0]!r} on a quadrature element"
    if region.degree not in (None, element.degree) and not are_same(
        points, basix.make_quadrature(cell, region.degree or 0)[0]
    ):
        raise ValueError(
            f"{subject}, whose points are not those of the degree {region.degree} that you gave. "
            "Leave out quadrature_degree and the measure's degree: the element's rule is then used."
        )
    if not (weights > 0).all():
        raise ValueError(
            f"{subject} with a weight that is not positive, which would break the energy law. "
            'On triangles and tetrahedra, build the element with scheme="Xiao-Gimbutas".'
        )
    if not np.isclose(weights.sum(), basix.cell.volume(cell), rtol=1e-6, atol=0):
        raise ValueError(
            f"{subject} whose weights add up to {weights.sum():.6g}, so they are no rule: "
            f"make them add up to the reference cell's volume, {basix.cell.volume(cell):.6g}."
        )
    return replace(region, degree=None, rule=custom_rule(points, weights))


def off_the_boundary(name: str, coefficient: str) -> ValueError:
    """The error for a quadrature element in an integral over facets."""
    return ValueError(
        f"{name} needs {coefficient!r} on the boundary, but that is on a quadrature element, "
        f"which has values only at its points in the cells: {INTERPOLATE}."
    )


def energy_integrands(
    energy: ufl.Form, degree: int | None, fields: Sequence[fem.Function], space: fem.FunctionSpace
) -> list[tuple[Region, Any]]:
    """Each integrand of the energy, with a region at whose points it can be read."""
    parts = [
        (fitted("The energy", region, space, integrand), integrand)
        for region, integrand in integrands("The energy", energy, degree)
    ]
    if any(region.rule and not determines(region.rule, space, 1) for region, _ in parts):
        _warn_of_free_ripples([part for part in parts if not part[0].on_boundary], fields, space)
    return parts


def best_region(
    wanted: Region, known: Iterable[Region], space: fem.FunctionSpace, *expressions: Any
) -> Region | None:
    """Of the `known` regions with the cells or facets of `wanted`, one that suits `expressions`."""

    def misfit(region: Region) -> tuple[bool, bool]:
        return bool(unreadable(rule_of(region, space), *expressions)), region != wanted

    return min((r for r in known if str(r) == str(wanted)), key=misfit, default=None)


def determines(rule: Rule, space: fem.FunctionSpace, derivatives: int) -> bool:
    """Whether a field follows from its values (0) at the points, or its slopes from theirs (1)."""
    table = space.ufl_element().tabulate(derivatives, rule.points[0])[derivatives:]
    count = table.shape[-1]
    return bool(np.linalg.matrix_rank(table.reshape(-1, count), rtol=1e-10) == count - derivatives)


def _warn_of_free_ripples(
    parts: list[tuple[Region, Any]], fields: Sequence[fem.Function], space: fem.FunctionSpace
) -> None:
    slopes = [extract_type(expand_derivatives(part), ufl.classes.Grad) for _, part in parts]
    for field in fields:
        regions = [r for (r, _), own in zip(parts, slopes, strict=True) if ufl.grad(field) in own]
        firm = {r.tag for r in regions if not r.rule or determines(r.rule, space, 1)}
        if loose := [r for r in regions if not firm & {None, r.tag}]:
            warn(
                space.mesh.comm,
                f"The gradient of {field.name!r} is integrated over {loose[0]} with the rule of a "
                "coefficient's quadrature element, whose points are so few that some ripples of "
                "the field cost no energy. Raise the element's degree, or write the gradient term "
                "as an integral of its own, without that coefficient.",
            )
            return
