"""The unknowns in equilibrium, and the part of the energy that holds them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from fem_eop._arguments import is_list
from fem_eop.algebra.calculus import gradient
from fem_eop.algebra.graph import ZERO, Node, add, degree_in
from fem_eop.flow.checks import as_list, check_condition, has_same_dofs, scalar_element
from fem_eop.flow.symbols import FROZEN, VARIED, Symbols, Unknown, jets
from fem_eop.flow.terms import Data, terms_of


def checked_unknowns(
    given: Any, fields: Sequence[fem.Function], space: fem.FunctionSpace
) -> list[Unknown]:
    """The user's Functions and Constants, with their components numbered."""
    items = as_list(given)
    if len(set(map(id, [*items, *fields]))) < len(items) + len(fields):
        raise ValueError("equilibrium holds one of the fields, or an unknown twice: leave it out.")
    unknowns, start = [], 0
    for index, item in enumerate(items):
        if isinstance(item, fem.Function):
            _check_function(item, space)
            label = item.name
        elif isinstance(item, fem.Constant):
            if item.value.dtype != np.float64:
                raise ValueError("A Constant in equilibrium must hold real float64 values.")
            label = f"equilibrium[{index}]"
        else:
            raise TypeError(
                f"equilibrium takes Functions and Constants of dolfinx.fem, not "
                f"{type(item).__name__}. Give a whole vector, on a space of its own."
            )
        size = math.prod(item.ufl_shape)
        unknowns.append(Unknown(item, label, range(start, start + size)))
        start += size
    return unknowns


def _check_function(function: fem.Function, scalar: fem.FunctionSpace) -> None:
    space, subject = function.function_space, f"{function.name!r} in equilibrium"
    if space.mesh is not scalar.mesh:
        raise ValueError(f"{subject} is on another mesh than phi: put both on one.")
    element = space.ufl_element()
    if space.component() or element.is_mixed or len(function.ufl_shape) > 1:
        raise ValueError(
            f"{subject} is a tensor, or belongs to a mixed space. Give each scalar or vector a "
            "space of its own, and pass them as a list."
        )
    if scalar_element(function) != scalar.ufl_element() or not has_same_dofs(space, scalar):
        degree = scalar.ufl_element().degree
        shape = f", {function.ufl_shape}" if function.ufl_shape else ""
        raise ValueError(
            f"{subject} must have phi's element and degree: build it on "
            f'fem.functionspace(mesh, ("Lagrange", {degree}{shape})).'
        )
    if function.x.array.dtype != np.float64:
        raise ValueError(f"{subject} holds {function.x.array.dtype}: use real float64.")


def checked_conditions(
    given: Any, unknowns: Sequence[Unknown], several: bool
) -> list[list[fem.DirichletBC]]:
    """One list of boundary conditions for each unknown."""
    given = as_list(given)
    if not given:
        return [[] for _ in unknowns]
    if not unknowns:
        raise ValueError("equilibrium_bcs are given, but no unknown: pass it as equilibrium.")
    if several and not (all(map(is_list, given)) and len(given) == len(unknowns)):
        raise ValueError(
            f"With a list in equilibrium, equilibrium_bcs has one list for each of its "
            f"{len(unknowns)} entries, as in [[bc], []]."
        )
    lists = [list(entry) for entry in given] if several else [given]
    for unknown, conditions in zip(unknowns, lists, strict=True):
        if conditions and unknown.is_global:
            raise ValueError(
                f"{unknown.label} is a Constant, and has no boundary: give it [] in "
                "equilibrium_bcs."
            )
        remedy = f"that of {unknown.label!r}: build it on that space V, or on a component V.sub(i)"
        for condition in conditions:
            check_condition("equilibrium_bcs", condition, unknown.given.function_space, remedy)
    return lists


def separated(density: Node, symbols: Symbols) -> tuple[Node, Node]:
    """The terms of a density that are split, and those with an unknown or a frozen part."""

    def is_coupling(formula: Node) -> bool:
        is_frozen = any(x.value.kind is FROZEN for x in formula.variables)
        return is_frozen or bool(symbols.in_equilibrium([formula]))

    if not is_coupling(density):
        return density, ZERO
    data = Data(symbols)
    plain, coupled = list[Node](), list[Node]()
    for factor, formula in terms_of(density, data):
        (coupled if is_coupling(formula) else plain).append(formula * data.formula(factor))
    _refuse_frozen_forces(add(coupled), symbols)
    return add(plain), add(coupled)


def _refuse_frozen_forces(coupling: Node, symbols: Symbols) -> None:
    """The equilibrium equations must be those of one minimum or maximum."""
    own = _own(coupling, symbols)
    forces = [slope for x, slope in gradient(coupling).items() if x in own]
    for unknown in symbols.in_equilibrium(x for x in jets(forces) if x.value.kind is FROZEN):
        raise ValueError(
            f"{unknown.label!r} is in equilibrium, and is frozen in a term of an equilibrium "
            "equation. That is not supported: make it a field with a large mobility."
        )


def check_present(couplings: Sequence[Node], symbols: Symbols) -> None:
    """Every unknown must be in the energy."""
    present = symbols.in_equilibrium(x for each in couplings for x in _own(each, symbols))
    for unknown in symbols.unknowns:
        if not any(unknown is each for each in present):
            raise ValueError(
                f"The energy does not depend on {unknown.label!r}, so it does not determine it: "
                "write it in the same object that you pass as equilibrium, and outside frozen."
            )


def is_linear(density: Node, symbols: Symbols) -> bool:
    """Whether the equations of equilibrium are."""
    return degree_in(density, _own(density, symbols)) <= 2


def _own(formula: Node, symbols: Symbols) -> set[Node]:
    """Its variables that are unknowns in equilibrium, and not frozen."""
    count = len(symbols.components)
    return {x for x in formula.variables if x.value.field >= count and x.value.kind is VARIED}
