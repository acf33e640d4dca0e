"""Checks of the user's Functions, forms and boundary conditions, before anything compiles."""

import numbers
from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants

from fem_eop._arguments import is_list, real
from fem_eop._parallel import anywhere
from fem_eop.flow.markers import Rate, frozen, frozen_parts, rates_in
from fem_eop.flow.operands import check_inside_cells, check_operands, domains_in
from fem_eop.flow.quadrature import INTERPOLATE
from fem_eop.flow.rules import quadrature_elements
from fem_eop.mesh._cpp import holds_float64, is_on_space

_COLLAPSE = (
    "Give the field a space of its own, and write the energy in it:\n"
    "    phi = u.sub(0).collapse()\n"
    "    u.sub(0).interpolate(phi)  # after each step, to copy it back"
)


def checked_fields(phi: Any) -> list[fem.Function]:
    """The fields as a list: distinct, real, continuous Lagrange, and of one mesh and degree."""
    if np.issubdtype(default_scalar_type, np.complexfloating):
        raise ValueError(
            "This DOLFINx uses a complex PETSc build, but gradient flows are real: switch to a "
            "real build (in the Docker image: source dolfinx-real-mode)."
        )
    fields = list(phi) if isinstance(phi, list | tuple) else [phi]
    if not fields:
        raise ValueError("phi is an empty list: give at least one Function.")
    for field in fields:
        _check_field(field)
    if len(set(map(id, fields))) < len(fields):
        raise ValueError("phi holds the same Function twice: give each field once.")
    space = fields[0].function_space
    for field in fields[1:]:
        other = field.function_space
        if other.mesh is not space.mesh:
            raise ValueError("The fields are on different meshes: put them all on one.")
        if scalar_element(field) != scalar_element(fields[0]) or not has_same_dofs(space, other):
            raise ValueError(
                "Fields on different spaces or of different degrees are not supported: build all "
                "of them with one element, in which only the shape may differ."
            )
    return fields


def scalar_element(function: fem.Function) -> Any:
    """That of each of its components."""
    element = function.ufl_element()
    return element.sub_elements[0] if function.ufl_shape and element.sub_elements else element


def scalar_space(fields: Sequence[fem.Function]) -> fem.FunctionSpace:
    """That of each component of checked fields."""
    own = fields[0].function_space
    space = next((field.function_space for field in fields if not field.ufl_shape), None)
    space = space or fem.functionspace(own.mesh, scalar_element(fields[0]))
    if not has_same_dofs(space, own):
        raise ValueError("phi's space numbers its nodes in its own way: use fem.functionspace.")
    return space


def _check_field(field: Any) -> None:
    if isinstance(field, ufl.classes.Indexed):
        raise TypeError(f"phi is a component of a mixed or vector Function. {_COLLAPSE}")
    if not isinstance(field, fem.Function):
        raise TypeError(f"phi must be a dolfinx.fem.Function, not {type(field).__name__}.")
    space = field.function_space
    element = space.ufl_element()
    if space.component():
        raise ValueError(f"phi is part of a mixed or vector space. {_COLLAPSE}")
    if element.is_mixed:
        raise ValueError(
            f"phi is on a mixed space. For several fields, pass a list of Functions. {_COLLAPSE}"
        )
    if element.discontinuous or element.element_family != basix.ElementFamily.P:
        raise ValueError(
            "phi must be on a continuous Lagrange space, but its element is discontinuous or "
            'of another family: use fem.functionspace(mesh, ("Lagrange", degree)).'
        )
    if space.mesh.basix_cell() in (basix.CellType.prism, basix.CellType.pyramid):
        raise ValueError("Prisms and pyramids are not supported: use tetrahedra or hexahedra.")
    if field.x.array.dtype != np.float64 or space.mesh.geometry.x.dtype != np.float64:
        raise ValueError(
            f"phi holds {field.x.array.dtype} on a {space.mesh.geometry.x.dtype} mesh: "
            "both must be real float64, not complex or single precision."
        )


def check_form(name: str, form: Any, fields: Sequence[fem.Function], allows: Any = None) -> None:
    """`form` must be a functional on the fields' mesh. It `allows` `frozen` or `Rate`."""
    if not isinstance(form, ufl.Form):
        hint = " Multiply the density by ufl.dx." if isinstance(form, ufl.classes.Expr) else ""
        raise TypeError(f"{name} must be a UFL form, not {type(form).__name__}.{hint}")
    mesh = fields[0].function_space.mesh
    for integral in form.integrals():
        _check_operands(name, integral.integrand(), mesh, integral.ufl_domain())
        _check_markers(name, integral.integrand(), fields, allows)
        if integral.integral_type() == "cell":
            check_inside_cells(name, integral.integrand())


def check_energy(energy: ufl.Form, fields: Sequence[fem.Function]) -> None:
    """It must be a functional of every field."""
    check_form("The energy", energy, fields, allows=frozen)
    present = _data_in(energy)
    for field in fields:
        if field not in present:
            raise ValueError(
                f"The energy does not depend on the field {field.name!r}: "
                "write it in the same Function that you pass as phi."
            )


def checked_expression(
    name: str,
    value: Any,
    fields: Sequence[fem.Function],
    shapes: Sequence[tuple[int, ...]] = ((),),
    allows: Any = None,
) -> Any:
    """`value` as a UFL expression on the fields' mesh, with one of `shapes`."""
    if isinstance(value, numbers.Number | np.ndarray) and not is_list(value):
        value = ufl.as_ufl(real(name, value))
    if not isinstance(value, ufl.classes.Expr):
        raise TypeError(
            f"{name} must be a number or a UFL expression, not {type(value).__name__}. Use "
            "ufl.SpatialCoordinate for a function of position, and ufl.as_vector for a vector."
        )
    if value.ufl_shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(f"{name} has the shape {value.ufl_shape}, but must have {wanted}.")
    _check_operands(name, value, fields[0].function_space.mesh)
    _check_markers(name, value, fields, allows)
    return value


def checked_weight(weight: Any, fields: Sequence[fem.Function]) -> Any:
    """A scalar expression of position, which can be read anywhere."""
    weight = checked_expression("weight", weight, fields)
    check_inside_cells("weight", weight)
    if not _data_in(weight).isdisjoint(fields):
        raise ValueError(
            "The weight must not depend on phi, or on what is in equilibrium: "
            "write it in ufl.SpatialCoordinate."
        )
    if quadrature_elements(weight):
        raise ValueError(f"The weight has a coefficient on a quadrature element: {INTERPOLATE}.")
    return weight


def check_frozen(energy: ufl.Form, varied: Sequence[Any]) -> None:
    """Each frozen part must hold something that would else be varied."""
    for part in frozen_parts(energy):
        if _data_in(part).isdisjoint(varied):
            raise ValueError(
                "The energy has a frozen part without any of the flow's fields, so frozen means "
                "nothing there: leave it out, or add the Function to the fields."
            )


def _data_in(expression: Any) -> set[Any]:
    return {*extract_coefficients(expression), *extract_constants(expression)}


def _check_markers(name: str, expression: Any, fields: Sequence[Any], allows: Any) -> None:
    if allows is not frozen and frozen_parts(expression):
        raise ValueError(
            f"{name} has a frozen part, but frozen has a meaning only in the energy: leave it out."
        )
    for rate in rates_in(expression):
        if allows is not Rate:
            raise ValueError(f"{name} has {rate.name}, but rate belongs in source or flux alone.")
        if not any(rate.field is field for field in fields):
            raise ValueError(
                f"{name} has {rate.name}, but {rate.field.name!r} is none of the flow's fields: "
                "rate takes only those that you pass as phi."
            )


def _check_operands(name: str, expression: Any, mesh: Any, *domains: Any) -> None:
    if extract_arguments(expression):
        raise ValueError(
            f"{name} has a test or trial function, so it is no functional of phi: "
            "write it in the Function alone."
        )
    used = (*domains, *domains_in(expression))
    if any(domain != mesh.ufl_domain() for domain in used):
        raise ValueError(
            f"{name} uses another mesh than phi's: "
            "interpolate its coefficients to phi's mesh, and take the measure from it."
        )
    check_operands(name, expression)


def checked_conditions(
    name: str, given: Any, fields: Sequence[fem.Function], several: bool
) -> list[list[fem.DirichletBC]]:
    """One list of boundary conditions for each field."""
    given = as_list(given)
    if not given:
        return [[] for _ in fields]
    if several and not all(map(is_list, given)):
        raise TypeError(f"With several fields, {name} has one list for each, as in [[bc], []].")
    lists = [list(entry) for entry in given] if several else [given]
    if len(lists) != len(fields):
        raise ValueError(f"{name} has {len(lists)} lists, but there are {len(fields)} fields.")
    for field, conditions in zip(fields, lists, strict=True):
        remedy = "phi's: build it on that" + ", or on a component V.sub(i)" * bool(field.ufl_shape)
        for condition in conditions:
            check_condition(name, condition, field.function_space, remedy)
    return lists


def check_condition(name: str, condition: Any, space: fem.FunctionSpace, remedy: str) -> None:
    """It must be a real DirichletBC on `space`. The `remedy` first names that space."""
    if not isinstance(condition, fem.DirichletBC):
        raise TypeError(f"{name} must hold DirichletBCs, not {type(condition).__name__}.")
    if not holds_float64(condition):
        raise ValueError(f"A condition in {name} has a complex or float32 value: use float64.")
    if anywhere(space.mesh.comm, not is_on_space(condition, space)):
        raise ValueError(f"A condition in {name} is on another space than {remedy}.")


def as_list(given: Any) -> list[Any]:
    """An argument that may be None, one item or several."""
    if given is None:
        return []
    return list(given) if is_list(given) else [given]


def has_same_dofs(space: fem.FunctionSpace, other: fem.FunctionSpace) -> bool:
    """Whether two spaces on one mesh number their nodes alike, on all ranks."""
    return not anywhere(space.mesh.comm, not np.array_equal(space.dofmap.list, other.dofmap.list))
