"""The matrices of the terms of the mixed system, assembled by DOLFINx.

Every term is ∫ h ∂u ∂v, where ∂ is the value or a derivative and h lives at the quadrature
points. The energy enters through h alone, so the compiled forms serve every energy and step.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, jit
from scipy import sparse

from fem_eop._parallel import lasting_copy, together
from fem_eop.flow.derivative import GRADIENT, VALUE, Derivative
from fem_eop.flow.rules import Custom, Rule
from fem_eop.native.compiler import check_tools


@dataclass(frozen=True)
class Compiler:
    """Compiles with the user's options. They are copied, because DOLFINx writes into them."""

    form_options: dict[str, Any]
    jit_options: dict[str, Any]

    def form(self, form: ufl.Form) -> fem.Form:
        with self._compiling(form.ufl_domains()[0].ufl_cargo().comm) as (comm, options):
            return fem.form(form, jit_comm=comm, **options)

    def expression(self, expression: Any, points: np.ndarray, comm: Any) -> fem.Expression:
        with self._compiling(comm) as (comm, options):
            return fem.Expression(expression, points, comm, dtype=points.dtype, **options)

    @contextmanager
    def _compiling(self, comm: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
        options = {"form_compiler_options": self.form_options, "jit_options": self.jit_options}
        try:
            yield lasting_copy(comm), {name: dict(values) for name, values in options.items()}
        except Exception:
            # DOLFINx fails on all ranks, but does not say if the machine is the cause.
            with together(comm):
                check_tools(jit.get_options(self.jit_options)["cache_dir"])
            raise


def derivative(function: Any, kind: Derivative) -> Any:
    """The value, a slope or the gradient, in UFL."""
    if kind == VALUE:
        return function
    return ufl.grad(function) if kind == GRADIENT else function.dx(kind.axis)


class CellForms:
    """Bilinear forms over some cells, with one rule."""

    def __init__(self, space: fem.FunctionSpace, dx: Any, rule: Rule, compiler: Compiler) -> None:
        self._space, self._dx, self._rule, self._compiler = space, dx, rule, compiler
        self._forms: dict[tuple[Derivative, Derivative, bool], fem.Form] = {}
        self._coefficient: fem.Function | None = None
        self._workspace: Any = None

    def assemble(
        self, test: Derivative, trial: Derivative, values: np.ndarray | None
    ) -> sparse.csr_array:
        """This rank's part of ∫ h ∂u ∂v, where h has `values` at the points, or is 1."""
        form = self._form(test, trial, values is not None)
        if self._workspace is None:
            self._workspace = fem.create_matrix(form)
        self._workspace.set_value(0.0)
        packed = None
        if values is not None:
            # The values are already cell by cell, which is how DOLFINx would pack them.
            packed = {(fem.IntegralType.cell, 0): values.reshape(-1, self._rule.weights.size)}
        fem.assemble_matrix(self._workspace, form, coeffs=packed)
        matrix = sparse.csr_array(self._workspace.to_scipy(ghosted=True), copy=True)
        matrix.resize(matrix.shape[0], matrix.shape[0])
        return matrix

    def _form(self, test: Derivative, trial: Derivative, is_weighted: bool) -> fem.Form:
        key = (test, trial, is_weighted)
        if key not in self._forms:
            u, v = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
            h = self._quadrature_function() if is_weighted else 1
            integrand = h * ufl.inner(derivative(u, trial), derivative(v, test))
            self._forms[key] = self._compiler.form(integrand * self._dx)
        return self._forms[key]

    def _quadrature_function(self) -> fem.Function:
        if self._coefficient is None:
            self._coefficient = quadrature_function(self._space.mesh, self._rule)
        return self._coefficient


def quadrature_function(mesh: Any, rule: Rule, table: np.ndarray | None = None) -> fem.Function:
    """A Function with a value at each of the rule's points: `table`, with a row an owned cell."""
    if rule.normals is None and not isinstance(rule.family, Custom):
        how = {"scheme": rule.family.name, "degree": rule.degree}
    else:
        how = {"points": np.concatenate(rule.points), "weights": rule.weights.ravel()}
    space = fem.functionspace(mesh, basix.ufl.quadrature_element(mesh.basix_cell(), **how))
    function = fem.Function(space, name="q")
    if table is not None:
        function.x.array[space.dofmap.list[: len(table)]] = table
        function.x.scatter_forward()
    return function
