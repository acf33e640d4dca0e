"""What drives the fields beside the energy: sources, fluxes, velocities and temperatures."""

from dataclasses import replace
from typing import Any, NamedTuple

import ufl
from basix import QuadratureType
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type

from fem_eop.algebra.graph import ZERO, Node, degree_in, walk
from fem_eop.flow import checks
from fem_eop.flow.components import entries
from fem_eop.flow.markers import Rate, rates_in, without_rates
from fem_eop.flow.operands import check_assembled
from fem_eop.flow.regions import Region, integrands
from fem_eop.flow.rules import custom_rule, make_rule, quadrature_elements
from fem_eop.flow.symbols import RATE, Symbols, jets
from fem_eop.flow.translation import translate


class Source(NamedTuple):
    """One integral of a source while all rates are 0: in the user's UFL, and as a formula."""

    region: Region
    integrand: Any
    formula: Node

    @property
    def is_explicit(self) -> bool:
        """Whether it has a function of the fields that we cannot differentiate."""
        return any(node.operation == "given" for node in walk([self.formula]))


def by_component(name: str, given: Any, field: fem.Function, symbols: Symbols) -> list[Any]:
    """The source or the flux of a field, as that of each of its components."""
    shape, stored = field.ufl_shape, entries(field)
    if not shape or given is None:
        return [given] * len(stored)
    if isinstance(given, ufl.Form):
        raise TypeError(
            f"The {name} of {field.name!r} is a form, which is one number at each point: give an "
            f"expression of the shape {shape}. A load on the boundary belongs in the energy."
        )
    shapes = [shape]
    if name == "flux":
        shapes = [(*shape, symbols.dimension), *shapes * (symbols.dimension == 1)]
    label = f"The {name} of {field.name!r}"
    given = checks.checked_expression(label, given, symbols.fields, shapes, allows=Rate)
    rest = (slice(None),) * (len(given.ufl_shape) - len(shape))
    # A symmetric tensor takes the symmetric part.
    return [
        sum((given[at + rest] for at in others), given[first + rest]) / (1 + len(others))
        for first, *others in stored
    ]


def checked_source(
    source: Any, symbols: Symbols, degree: int | None
) -> tuple[list[Source], list[tuple[Region, Node]]]:
    """Its integrals while all rates are 0, and those that have a rate."""
    if source is None:
        return [], []
    fields = symbols.fields
    if not isinstance(source, ufl.Form):
        density = checks.checked_expression("source", source, fields, allows=Rate)
        source = density * ufl.dx(domain=symbols.mesh)
    checks.check_form("source", source, fields, allows=Rate)
    check_assembled("source", source)
    _check_derivatives("source", source, symbols)
    at_rest, with_rates = [], []
    for region, given in integrands("source", source, degree):
        integrand = expand_derivatives(given)
        if rates_in(given):
            with_rates.append((region, _linear_in_rates("source", given, symbols)))
            integrand = without_rates(integrand)
        if not isinstance(integrand, ufl.classes.Zero):
            formula = translate(integrand, symbols, is_source=True)
            at_rest.append(Source(_with_rule(region, integrand, symbols), integrand, formula))
    return at_rest, with_rates


def _with_rule(region: Region, integrand: Any, symbols: Symbols) -> Region:
    """`region`, with the rule that DOLFINx takes for the integrand times a test function."""
    if found := quadrature_elements(integrand):
        return replace(region, degree=None, rule=custom_rule(*found[0][1].custom_quadrature()))
    p = symbols.fields[0].ufl_element().degree
    # UFL's estimate is exact for polynomials, but grows without need for other functions.
    degree = region.degree or p + min(estimate_total_polynomial_degree(integrand), p + 6)
    given = (symbols.mesh.basix_cell(), p, degree, region.on_boundary)
    rule = make_rule(*given, on_simplices=QuadratureType.default)
    # Where that is our own rule of this degree, the points can be shared with other terms.
    return replace(region, degree=degree, rule=None if rule == make_rule(*given) else rule)


def checked_flux(flux: Any, symbols: Symbols) -> list[Node] | None:
    """The components of a flux, unless they are all 0."""
    if flux is None:
        return None
    components = _components("flux", flux, symbols, Rate)
    for component in components:
        _check_derivatives("flux", component, symbols)
    formulas = [_linear_in_rates("flux", component, symbols) for component in components]
    return None if all(formula is ZERO for formula in formulas) else formulas


def checked_velocity(velocity: Any, symbols: Symbols) -> list[Node] | None:
    """The components of a velocity."""
    if velocity is None:
        return None
    return [translate(each, symbols) for each in _components("velocity", velocity, symbols, None)]


def checked_temperature(temperature: Any, symbols: Symbols) -> Node:
    """kT, which is 0 without noise."""
    if temperature is None:
        return ZERO
    value = checks.checked_expression("temperature", temperature, symbols.fields)
    formula = translate(value, symbols)
    if formula.is_number and formula.value < 0:
        raise ValueError(f"temperature is kT, which cannot be negative, but is {formula.value:g}.")
    return formula


def _components(name: str, vector: Any, symbols: Symbols, allows: Any) -> list[Any]:
    dimension = symbols.dimension
    shapes = [(dimension,), ()] if dimension == 1 else [(dimension,)]
    vector = checks.checked_expression(name, vector, symbols.fields, shapes, allows=allows)
    return [vector[axis] for axis in range(dimension)] if vector.ufl_shape else [vector]


def _check_derivatives(name: str, expression: Any, symbols: Symbols) -> None:
    """UFL takes second derivatives cell by cell, which misses the kinks between the cells."""
    varied = [*symbols.varied, *rates_in(expression)]
    second = {ufl.grad(ufl.grad(f)) for f in varied if not isinstance(f, fem.Constant)}
    if second & extract_type(expand_derivatives(expression), ufl.classes.Grad):
        raise ValueError(
            f"Second derivatives of a field are not supported in {name}: "
            "put that term into the energy, and couple fields through the mobility."
        )


def _linear_in_rates(name: str, expression: Any, symbols: Symbols) -> Node:
    formula = translate(expression, symbols)
    if degree_in(formula, {x for x in jets([formula]) if x.value.kind is RATE}) > 1:
        raise ValueError(
            f"{name} is not linear in rate, as it must be for a linear step: write it as a sum of "
            "terms with one rate each, times any expression of the fields."
        )
    return formula
