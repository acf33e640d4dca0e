"""Checks of the Constants, Functions and geometric quantities in a user's expression."""

import warnings
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.traversal import traverse_unique_terminals

from fem_eop.flow.markers import Rate
from fem_eop.flow.quadrature import INTERPOLATE, common_element, off_the_boundary
from fem_eop.flow.rules import quadrature_elements

# What UFL can work out on some kinds of cell only.
_SIZES = (
    *(classes.CellVolume, classes.CellDiameter, classes.Circumradius, classes.CellNormal),
    *(classes.MinCellEdgeLength, classes.MaxCellEdgeLength, classes.FacetArea),
    *(classes.MinFacetEdgeLength, classes.MaxFacetEdgeLength),
)
_BY_HAND = "Put the values that you need into a DG0 Function."


def check_operands(name: str, expression: Any) -> None:
    """Everything in `expression` must have real values that DOLFINx can compute."""
    for terminal in terminals(expression, classes.Terminal):
        if isinstance(terminal, Rate):
            continue
        if isinstance(terminal, classes.Constant | classes.Coefficient):
            _check_values(name, terminal)
        elif isinstance(terminal, _SIZES):
            _check_size(name, terminal)
    for kind in (classes.CellAvg, classes.FacetAvg):
        if extract_type(expression, kind):
            raise ValueError(f"{name} has a {kind.__name__}, which DOLFINx lacks. {_BY_HAND}")
    if found := quadrature_elements(expression):
        slopes = extract_type(expand_derivatives(expression), classes.Grad)
        for function, _ in found:
            if function.ufl_element().is_quadrature and ufl.grad(function) in slopes:
                raise ValueError(
                    f"{name} has a derivative of {function.name!r}, which is on a quadrature "
                    f"element and so has none: {INTERPOLATE}."
                )


def check_inside_cells(name: str, expression: Any) -> None:
    """`expression` is needed inside the cells, where there is no facet."""
    for quantity in terminals(expression, classes.GeometricFacetQuantity):
        raise ValueError(
            f"{name} needs {type(quantity).__name__} inside the cells, but it exists only on "
            "facets: use it in a ds integral. For the size of a cell, take CellDiameter."
        )


def check_assembled(name: str, form: ufl.Form) -> None:
    """A form that DOLFINx assembles as it is written, with the rules of its own choice."""
    for integral in form.integrals():
        integrand = integral.integrand()
        common_element(name, integrand)
        found = quadrature_elements(integrand)
        if found and integral.integral_type() != "cell":
            raise off_the_boundary(name, found[0][0].name)
        if any(c.dtype != np.float64 for c in terminals(integrand, classes.Constant)):
            raise ValueError(
                f"{name} has a float32 Constant, which DOLFINx cannot assemble with float64 "
                "fields: build it as fem.Constant(mesh, np.float64(value))."
            )


def terminals(expression: Any, kind: type) -> list[Any]:
    """The terminals of a kind, in an order that is the same on all ranks."""
    return sorted(extract_type(expression, kind), key=lambda t: (type(t).__name__, str(t)))


def _check_values(name: str, datum: Any) -> None:
    if not isinstance(datum, fem.Constant | fem.Function):
        raise TypeError(
            f"{name} has a bare ufl.{type(datum).__name__}, which holds no values: "
            "use dolfinx.fem.Constant or dolfinx.fem.Function."
        )
    if isinstance(datum, fem.Constant):
        if np.iscomplexobj(datum.value):
            raise ValueError(f"{name} has a complex Constant: use real numbers.")
    elif datum.x.array.dtype != np.float64:
        raise ValueError(
            f"{name} has the Function {datum.name!r}, which holds {datum.x.array.dtype}: "
            "copy its real values into a Function of float64."
        )


def _check_size(name: str, quantity: Any) -> None:
    with warnings.catch_warnings(action="ignore"):
        try:
            if not extract_type(apply_geometry_lowering(quantity), type(quantity)):
                return
        except ValueError:
            pass
    domain = ufl.domain.extract_unique_domain(quantity)
    is_curved = domain.ufl_coordinate_element().embedded_subdegree > 1
    other = "" if is_curved else " For the size of a cell, CellDiameter works."
    raise ValueError(
        f"{name} has {type(quantity).__name__}, which DOLFINx cannot compute on "
        f"{'curved ' * is_curved}{domain.ufl_cell().cellname} cells in "
        f"{domain.geometric_dimension}D. {_BY_HAND}{other}"
    )


def domains_in(expression: Any) -> set[Any]:
    """Those of all that varies in space. A Constant serves on any mesh."""
    terminals = (
        x for x in traverse_unique_terminals(expression) if not isinstance(x, ufl.Constant)
    )
    return {domain for terminal in terminals for domain in terminal.ufl_domains()}
