"""How well each cell resolves the coefficients: the parts of a flow that vary with position."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_eop._parallel import anywhere
from fem_eop.adapt.indicator import Indicator
from fem_eop.adapt.inputs import Term
from fem_eop.algebra.graph import Node, walk
from fem_eop.algebra.kernel import Kernel
from fem_eop.discrete.space.assembly import Compiler
from fem_eop.discrete.space.layout import Layout
from fem_eop.discrete.space.measures import entities
from fem_eop.discrete.space.points import chunks
from fem_eop.discrete.space.pointwise import Watch
from fem_eop.flow.operands import terminals
from fem_eop.flow.problem import Problem
from fem_eop.flow.regions import Region
from fem_eop.flow.rules import quadrature_elements
from fem_eop.io.elements import basis_at, lagrange

# A line through two points of a parabola misses it by the error of its slope, times a quarter of
# their distance.
_SLOPE_TO_GAP = 0.25


class Coefficients:
    """Those on one mesh. `sizes` are its owned cells', which are sampled every `spacing`."""

    def __init__(
        self,
        problem: Problem,
        terms: list[Term],
        indicator: Indicator,
        sizes: np.ndarray,
        spacing: float,
    ) -> None:
        self._symbols, self._space, self._indicator = problem.symbols, problem.space, indicator
        self._mesh, self.sizes = problem.space.mesh, sizes
        # At degree 1, any curvature would count as a miss.
        self.degree = max(indicator.degree, 2)
        self._element = lagrange(self._mesh.topology.cell_name(), self.degree, "gll_warped")
        self._divisions = np.maximum(np.ceil(sizes / spacing), self.degree + 1).astype(int)
        self._bases: dict[int, np.ndarray] = {}
        self._compiled: dict[tuple, fem.Expression] = {}
        varying = [term for term in terms if term.formula.varies]
        self._watch = Watch(x for term in varying for x in (*term.functions, *term.constants))
        self._errors = np.zeros(len(sizes))
        self._regions = []
        for region in dict.fromkeys(term.region for term in varying):
            own = [term for term in varying if term.region == region]
            nodes = walk([term.formula for term in own], lambda node: not node.variables)
            formulas = [x for x in nodes if x.varies and x.operands and not x.variables]
            functions = {f.count(): f for term in own for f in term.functions}
            self._regions.append((self.cells(region), formulas, sorted(functions.items())))

    def errors(self) -> np.ndarray:
        """For each owned cell, the largest gap over its coefficient's range, as they are now."""
        if self._regions and anywhere(self._mesh.comm, self._watch.has_changed()):
            errors = np.zeros(len(self.sizes))
            with np.errstate(all="ignore"):
                for cells, formulas, functions in self._regions:
                    found = [self._of_formula(formula, cells) for formula in formulas]
                    # A Function counts even while a Constant switches it off, or it would be lost.
                    found += [self.of_function(function)[cells] for _, function in functions]
                    errors[cells] = np.fmax.reduce([errors[cells], *found])
            self._errors = errors
            self._watch.remember()
        return self._errors

    def cells(self, region: Region) -> np.ndarray:
        """The owned cells of a region, or those at its facets."""
        found, topology = entities(self._mesh, region), self._mesh.topology
        if region.on_boundary:
            links = topology.connectivity(topology.dim - 1, topology.dim)
            found = np.unique(links.array[links.offsets[found]])
        return found[found < len(self.sizes)]

    def data(self, kernel: Kernel) -> dict[Node, Any]:
        """The values of its data. Those that vary have a row of nodes for each owned cell."""
        symbols, nodes = self._symbols, self._element.points
        return {
            x: self._table(symbols.data[x], nodes)[..., 0] if x.varies else symbols.constant(x)
            for x in kernel.data
        }

    def _of_formula(self, formula: Node, cells: np.ndarray) -> np.ndarray:
        """How far it lies from its interpolant. Position is exact at any point, so NumPy serves."""
        data = self.data(kernel := Kernel([formula]))
        gaps, extremes = np.zeros(len(self.sizes)), []
        for count in np.unique(self._divisions[cells]):
            alike, basis = cells[self._divisions[cells] == count], self._basis(count)
            for part in (alike[rows] for rows in chunks(len(alike), basis.shape[1])):
                at = {x: table[part] @ basis if x.varies else table for x, table in data.items()}
                (values,) = kernel.prepare(at)
                # A pole, as of 1/r on an axis, then counts as a jump.
                values = np.where(np.isfinite(values), values, 0)
                gaps[part] = np.abs(values - values[:, : len(basis)] @ basis).max(axis=1)
                extremes += [values.min(), values.max()]
        return gaps[cells] / self._range(np.array(extremes))

    def of_function(self, function: fem.Function) -> np.ndarray:
        """It is a polynomial in each cell, so only its jumps and kinks show what it has missed."""
        nodes, layout = self._space.element.basix_element.points, Layout(self._space)
        dofs = self._space.dofmap.list[: len(self.sizes)]

        def jumps(table: np.ndarray) -> np.ndarray:
            rows = np.moveaxis(table, 2, 0)
            totals = [np.bincount(dofs.ravel(), x.ravel(), layout.size) for x in (dofs >= 0, *rows)]
            counts, *sums = layout.assemble(np.array(totals, float))
            return np.abs(rows - (sums / counts)[:, dofs]).max(axis=(0, 2))

        gaps = jumps(values := self._table(function, nodes))
        if not quadrature_elements(function) and function.ufl_element().embedded_superdegree:
            gaps += _SLOPE_TO_GAP * self.sizes * jumps(self._table(ufl.grad(function), nodes))
        return gaps / self._range(values)

    def _range(self, values: np.ndarray) -> float:
        return self._indicator.ranges(values.reshape(1, -1))[0]

    def _basis(self, divisions: int) -> np.ndarray:
        """The basis functions (rows) at their nodes, and then on a lattice in the cell."""
        if divisions not in self._bases:
            steps = np.indices([divisions + 1] * self._mesh.topology.dim)
            lattice = steps[:, steps.sum(axis=0) <= divisions].T / divisions
            points = np.vstack([self._element.points, lattice])
            self._bases[divisions] = np.ascontiguousarray(basis_at(self._element, points).T)
        return self._bases[divisions]

    def _table(self, expression: Any, points: np.ndarray) -> np.ndarray:
        """Its values by owned cell, reference point and component."""
        shape = (len(self.sizes), len(points), int(np.prod(expression.ufl_shape)))
        if terminals(expression, ufl.classes.GeometricFacetQuantity):
            # A normal has no value inside a cell. What it multiplies still counts.
            return np.ones(shape)
        for _, element in (found := quadrature_elements(expression)):
            points = element.custom_quadrature()[0]
        if (key := (expression, points.tobytes())) not in self._compiled:
            self._compiled[key] = Compiler({}, {}).expression(expression, points, self._mesh.comm)
        values = self._compiled[key].eval(self._mesh, np.arange(shape[0], dtype=np.int32))
        values = values.reshape(shape[0], len(points), shape[2])
        return np.broadcast_to(values.mean(axis=1, keepdims=True), shape) if found else values
