"""What drives the fields beside the energy: sources, fluxes, velocities and temperatures."""

from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fem_eop.algebra.graph import ZERO, Node, degree_in
from fem_eop.flow import checks
from fem_eop.flow.markers import Rate, rates_in, without_rates
from fem_eop.flow.operands import check_assembled
from fem_eop.flow.regions import Region, integrands
from fem_eop.flow.symbols import RATE, Symbols, jets
from fem_eop.flow.translation import translate


def checked_source(
    source: Any, symbols: Symbols
) -> tuple[ufl.Form | None, list[tuple[Region, Node]]]:
    """The source while all rates are 0, and its integrands that have a rate."""
    if source is None:
        return None, []
    fields = symbols.fields
    if not isinstance(source, ufl.Form):
        density = checks.checked_expression("source", source, fields, allows=Rate)
        source = density * ufl.dx(domain=fields[0].function_space.mesh)
    checks.check_form("source", source, fields, allows=Rate)
    check_assembled("source", source)
    _check_derivatives("source", source, symbols)
    parts = list(integrands("source", source, None))
    with_rates = [(r, _linear_in_rates("source", f, symbols)) for r, f in parts if rates_in(f)]
    if with_rates:
        source = without_rates(expand_derivatives(source))
    is_zero = all(isinstance(each.integrand(), ufl.classes.Zero) for each in source.integrals())
    return None if is_zero else source, with_rates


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
    varied = [*symbols.varied, *rates_in(expression)]
    checks.check_first_order(
        name, expression, [f for f in varied if not isinstance(f, fem.Constant)]
    )


def _linear_in_rates(name: str, expression: Any, symbols: Symbols) -> Node:
    formula = translate(expression, symbols)
    if degree_in(formula, {x for x in jets([formula]) if x.value.kind is RATE}) > 1:
        raise ValueError(
            f"{name} is not linear in rate, as it must be for a linear step: write it as a sum of "
            "terms with one rate each, times any expression of the fields."
        )
    return formula
