"""The UFL weak forms of the blocks of the mixed system, assembled by DOLFINx.

Every block is ∫ h ∂u ∂v, where ∂ is the value or a derivative and h lives at the quadrature
points. The energy enters through h alone, so the compiled forms serve every energy and step.
"""

from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from fem_eop.flow.mobility import GRADIENT
from fem_eop.flow.rules import Custom, Rule, quadrature_elements
from fem_eop.flow.symbols import VALUE


@dataclass(frozen=True)
class Compiler:
    """Compiles with the user's options. They are copied, because DOLFINx writes into them."""

    form_options: dict[str, Any]
    jit_options: dict[str, Any]

    def form(self, form: ufl.Form) -> fem.Form:
        return fem.form(ufl.Form(list(map(_apart, form.integrals()))), **self._options())

    def expression(self, expression: Any, points: np.ndarray, comm: Any) -> fem.Expression:
        return fem.Expression(expression, points, comm, dtype=np.float64, **self._options())

    def _options(self) -> dict[str, Any]:
        return {
            "form_compiler_options": dict(self.form_options),
            "jit_options": dict(self.jit_options),
        }


def _apart(integral: ufl.Integral) -> ufl.Integral:
    """UFL merges integrals with equal metadata, and one quadrature element then rules them all."""
    found = quadrature_elements(integral.integrand())
    if not found or integral.metadata().get("quadrature_rule", "default") != "default":
        return integral
    return integral.reconstruct(metadata=_custom(*found[0][1].custom_quadrature()))


def _custom(points: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}


def _derivative(function: Any, kind: int) -> Any:
    if kind == VALUE:
        return function
    return ufl.grad(function) if kind == GRADIENT else function.dx(kind)


class CellForms:
    """Bilinear forms over some cells, with one rule."""

    def __init__(
        self, space: fem.FunctionSpace, cells: np.ndarray, rule: Rule, compiler: Compiler
    ) -> None:
        self._space, self._rule, self._compiler = space, rule, compiler
        metadata = {"quadrature_rule": rule.family.name, "quadrature_degree": rule.degree}
        if isinstance(rule.family, Custom):
            metadata = _custom(rule.points[0], rule.weights[0])
        self._dx = ufl.dx(1, domain=space.mesh, subdomain_data=[(1, cells)], metadata=metadata)
        self._forms: dict[tuple[int, int, bool], fem.Form] = {}
        self._coefficient: fem.Function | None = None
        self._workspace: Any = None

    def assemble(self, test: int, trial: int, values: np.ndarray | None) -> sparse.csr_array:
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

    def _form(self, test: int, trial: int, is_weighted: bool) -> fem.Form:
        key = (test, trial, is_weighted)
        if key not in self._forms:
            u, v = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
            h = self._quadrature_function() if is_weighted else 1
            integrand = h * ufl.inner(_derivative(u, trial), _derivative(v, test))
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
