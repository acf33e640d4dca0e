"""Functions and UFL expressions that users ask to see, and their values in the cells."""

from collections.abc import Callable
from functools import partial
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_arguments, extract_coefficients

from fem_eop._parallel import anywhere
from fem_eop.discrete.space.assembly import Compiler
from fem_eop.flow.markers import rates_in
from fem_eop.flow.operands import check_inside_cells, check_operands, domains_in
from fem_eop.flow.quadrature import INTERPOLATE
from fem_eop.flow.rules import quadrature_elements
from fem_eop.io import elements
from fem_eop.mesh._cpp import mesh_of
from fem_eop.mesh.cells import owned_cells

# An expression without Functions is sampled as one of this degree.
_DEGREE_OF_POSITION = 4
# A limit is taken from three points on the way to the cell's centre. Near ones must agree within
# the first share of the item's size in that cell, and far ones within the second.
_NEAR, _FAR, _SHARES = 1e-4, 1 / 3, (1e-3, 0.25)


class Item:
    """A Function or an expression on one mesh.

    Attributes:
        degree: The highest of its Functions and of the mesh, and at least 1.
    """

    def __init__(self, label: str, given: Any, mesh: Mesh | None = None) -> None:
        """`label` names it in messages. With a `mesh`, it must be on that."""
        if not isinstance(given, ufl.classes.Expr):
            hint = " Pass the fields one at a time." * isinstance(given, list | tuple)
            hint += " Leave out the measure." * isinstance(given, ufl.Form)
            raise TypeError(
                f"{label} must be a dolfinx.fem.Function or a UFL expression, not a "
                f"{type(given).__name__}.{hint}"
            )
        self.expression, self.shape = given, given.ufl_shape
        self.is_function = isinstance(given, fem.Function)
        self.name = (given.name or "f") if self.is_function else "value"
        _check(label, given)
        self._functions = extract_coefficients(given)
        self.mesh = _mesh_of(label, given, self._functions, mesh)
        degrees = [f.ufl_element().embedded_superdegree for f in self._functions]
        self.degree = max(*degrees or [_DEGREE_OF_POSITION], self.mesh.geometry.cmaps[0].degree)

    def space(self) -> fem.FunctionSpace:
        """A scalar, continuous space of its degree, in Basix's order: its own if it has one."""
        for function in filter(_is_plain, self._functions):
            element = function.function_space.element.basix_element
            if element.degree == self.degree and not element.dof_ordering:
                return function.function_space
        return fem.functionspace(self.mesh, ("Lagrange", self.degree))

    def up_to_date(self) -> Any:
        """The expression in copies, since ghost values may be stale and are not ours to change."""
        if self.mesh.comm.size == 1:
            return self.expression
        copies = {function: _fresh(function) for function in self._functions}
        return copies[self.expression] if self.is_function else ufl.replace(self.expression, copies)

    def in_cells(self, reference: np.ndarray) -> np.ndarray:
        """The values at the same points of every owned cell: (cells, points, components)."""
        expression, cells = self.up_to_date(), np.arange(owned_cells(self.mesh))
        at = partial(evaluate, expression, self.mesh, cells)
        return self.with_limits(at, reference)

    def with_limits(self, at: Callable[..., np.ndarray], reference: np.ndarray) -> np.ndarray:
        """`at(reference)`, with the limit from within the cell for a 0/0, as u/r is on an axis."""
        values = at(reference)
        if self.is_function:
            return values
        is_lost = ~np.isfinite(values)
        if not anywhere(self.mesh.comm, is_lost.any()):
            return values
        centre = basix.geometry(self.mesh.basix_cell()).mean(axis=0)
        (a, b, c), far = (
            [at(reference + k * distance * (centre - reference)) for k in (1, 2, 3)]
            for distance in (_NEAR, _FAR)
        )
        with np.errstate(invalid="ignore"):
            is_smooth = np.abs(a - c) <= _SHARES[0] * np.fmax(np.abs(c), np.abs(far[2]))
            # A displacement that is only nearly 0 on the axis leaves a weak pole.
            is_pole = np.abs(a - b) > 2.5 * np.abs(b - c)
            is_weak = is_pole & (np.abs(far[0] - far[2]) <= _SHARES[1] * np.abs(far[2]))
            limits = [3 * (a - b) + c, 3 * (far[0] - far[1]) + far[2]]
        return np.select([is_lost & is_smooth, is_lost & is_weak], limits, values)


def check_field(u: object) -> None:
    """Refuse all but a real, scalar, continuous Lagrange Function."""
    if not isinstance(u, fem.Function):
        hint = ""
        if isinstance(u, ufl.core.expr.Expr):
            hint = " Interpolate the expression into one, with fem.Expression."
        elif isinstance(u, list | tuple):
            hint = " Pass the fields one at a time."
        raise TypeError(f"Expected a dolfinx.fem.Function, got a {type(u).__name__}.{hint}")
    cell = u.function_space.mesh.topology.cell_name()
    if not _is_plain(u) or cell not in elements.CELLS or np.iscomplexobj(u.x.array):
        raise ValueError(
            f"The field {u.name!r} must be real, scalar and continuous Lagrange, on one of "
            f"{', '.join(elements.CELLS)}; its element is {u.ufl_element()}. Interpolate it into "
            "such a space, or collapse it if it is part of a mixed Function. Load a vector one "
            "component at a time, with name='m[0]' from a checkpoint."
        )


def _is_plain(function: fem.Function) -> bool:
    return is_nodal(function) and not (function.ufl_shape or function.ufl_element().discontinuous)


def is_nodal(item: Any) -> bool:
    """Whether it is a Function whose dofs are the values of a Lagrange element."""
    if not isinstance(item, fem.Function):
        return False
    space, element = item.function_space, item.ufl_element()
    return not (
        element.is_mixed
        or element.is_symmetric
        or element.element_family != basix.ElementFamily.P
        or space.element.needs_dof_transformations
        or len(space.component()) > 0
    )


def coefficients(function: fem.Function, cells: np.ndarray) -> np.ndarray:
    """Those of a Function that `is_nodal`: (cells, nodes, components)."""
    dofmap = function.function_space.dofmap
    return function.x.array.reshape(-1, dofmap.bs)[dofmap.list[cells]]


def evaluate(expression: Any, mesh: Mesh, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The values at the same points of some cells: (cells, points, components). Collective."""
    if is_nodal(expression):
        element = expression.function_space.element.basix_element
        return elements.basis_at(element, reference) @ coefficients(expression, cells)
    dtype = mesh.geometry.x.dtype
    compiled = Compiler({}, {}).expression(expression, reference.astype(dtype), mesh.comm)
    shape = (len(cells), len(reference), int(np.prod(expression.ufl_shape)))
    return compiled.eval(mesh, cells.astype(np.int32)).reshape(shape)


def _fresh(function: fem.Function) -> fem.Function:
    if len(function.function_space.component()):
        # A part of a mixed Function shares the whole's array.
        return function
    copy = fem.Function(function.function_space, dtype=function.x.array.dtype)
    copy.x.array[:] = function.x.array
    copy.x.scatter_forward()
    return copy


def _check(label: str, given: Any) -> None:
    if extract_arguments(given) or given.ufl_free_indices:
        raise ValueError(f"{label} has a test function, a trial function or a free index.")
    for rate in rates_in(given):
        raise ValueError(f"{label} has {rate.name}, but rate belongs in source or flux alone.")
    for function, _ in quadrature_elements(given):
        raise ValueError(f"{label} has {function.name!r} on a quadrature element: {INTERPOLATE}.")
    if not isinstance(given, fem.Function):
        check_operands(label, given)
        check_inside_cells(label, given)
    elif np.iscomplexobj(given.x.array):
        raise ValueError(f"{label} must be real: copy its real part into another Function.")


def _mesh_of(label: str, given: Any, functions: list, mesh: Mesh | None) -> Mesh:
    domains = [*domains_in(given)] or (
        [mesh.ufl_domain()] if mesh else ufl.domain.extract_domains(given)
    )
    if len(domains) > 1 or (mesh and any(domain != mesh.ufl_domain() for domain in domains)):
        raise ValueError(f"{label} uses another mesh: interpolate its Functions to this one.")
    if mesh is None and not domains:
        raise ValueError(f"{label} is on no mesh: write it in a Function or in SpatialCoordinate.")
    mesh = mesh or (functions[0].function_space.mesh if functions else mesh_of(domains[0]))
    if mesh.topology.cell_name() not in elements.CELLS:
        raise ValueError(f"{label} must be on one of {', '.join(elements.CELLS)}.")
    return mesh
