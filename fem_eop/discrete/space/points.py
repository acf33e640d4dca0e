"""The quadrature points of a region, and the maps between them and the dofs."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from fem_eop import _sizes
from fem_eop._errors import ToolError
from fem_eop._parallel import anywhere
from fem_eop.discrete.space.assembly import CellForms, Compiler
from fem_eop.discrete.space.dense_cells import DenseCells
from fem_eop.discrete.space.facet_geometry import StandIns
from fem_eop.discrete.space.measures import Measures, entities
from fem_eop.discrete.space.spectral_cells import TensorCells, line_derivative
from fem_eop.flow.derivative import GRADIENT, VALUE, Derivative
from fem_eop.flow.quadrature import INTERPOLATE, off_the_boundary, rule_of, unreadable
from fem_eop.flow.regions import Region
from fem_eop.mesh.cells import axis_count
from fem_eop.mesh.checks.inspection import refuse_cells
from fem_eop.native.arrays import gathered, scattered
from fem_eop.native.library import load

# Relative size below which an entry is a zero that rounding has left.
_NEGLIGIBLE = 1e-13
# Relative size below which a Jacobian is zero.
_PINCHED = 1e-10


class Points:
    """The points on this rank's own cells or boundary facets, as one flat array.

    Attributes:
        weights: Quadrature weights times the Jacobian, and times the flow's weight.
        nodes: The dof at each point if all points are nodes of the element, else None.
        direct: What takes derivatives without a matrix, in spectral cells or at a high degree.
    """

    def __init__(
        self, space: fem.FunctionSpace, region: Region, measures: Measures, compiler: Compiler
    ) -> None:
        mesh, element = space.mesh, space.ufl_element()
        self.region, self.mesh, self.compiler = region, mesh, compiler
        self._dimension = axis_count(mesh)
        self.rule = rule_of(region, space)
        self.dofs: int = space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts
        self._cells = cells_by_piece(mesh, region, len(self.rule.points))
        self._dofmaps = [_rows(space.dofmap.list, cells) for cells in self._cells]
        # By piece: the basis and its reference derivatives, of shape (1 + dimension, points, dofs).
        self._tables = [element.tabulate(1, points) for points in self.rule.points]
        for table in self._tables:
            table[np.abs(table) < _NEGLIGIBLE * 100] = 0
        self.nodes: np.ndarray | None = None
        if all(np.all(np.count_nonzero(table[0], axis=1) == 1) for table in self._tables):
            pieces = zip(self._dofmaps, self._tables, strict=True)
            self.nodes = np.concatenate([d[:, t[0].argmax(axis=1)].ravel() for d, t in pieces])
            self.nodes = self.nodes.astype(np.int32, copy=False)
        is_sparse = self.nodes is not None and element.dim > _sizes.DENSE_CELL
        self._forms = None
        if not (region.on_boundary or is_sparse):
            self._forms = CellForms(
                space, measures.of_cells(self._cells[0], self.rule), self.rule, compiler
            )
        self._expressions: dict[Any, fem.Expression] = {}
        self._samplers: dict[Derivative, sparse.csr_array] = {}
        self._units: dict[tuple[Derivative, Derivative], sparse.csr_array] = {}
        self._squares: dict[tuple[Derivative, Derivative], Any] = {}

        self._stand_ins = StandIns(mesh, self.rule, measures)
        self.is_empty = not anywhere(mesh.comm, sum(map(len, self._cells)))
        pieces = zip(self.rule.weights, self._cells, strict=True)
        self.weights = self.evaluate(self._stand_ins.measure)
        if not region.on_boundary:
            self._refuse_pinches(self.weights)
        self.weights *= np.concatenate([np.tile(weights, len(cells)) for weights, cells in pieces])
        self._unweighted, self._weight = self.weights, None
        if measures.weight is not None:
            self._weight = self.evaluate(measures.weight)
            self.weights = self.weights * self._weight
        is_solid = mesh.geometry.dim == mesh.topology.dim and not region.on_boundary
        self.direct = self._direct(element.degree) if is_solid else None
        if self.direct is not None:
            load(mesh.comm, self.direct.source)

    @cached_property
    def measure(self) -> float:
        """This rank's part of the integral of 1."""
        return float(self.weights.sum())

    @cached_property
    def volumes(self) -> np.ndarray:
        """The dual ∫ v."""
        return self.test(VALUE, self.weights)

    def cell_volumes(self) -> np.ndarray:
        """Those of the cells in the mesh itself, without the flow's weight."""
        return self._unweighted.reshape(-1, self.rule.weights.size).sum(axis=1)

    def evaluate(self, expression: Any, *, keep: bool = True) -> np.ndarray:
        """A UFL expression at the points. With `keep`, it is compiled only once."""
        if self.is_empty:
            # A periodic mesh has no boundary, so data need not exist there.
            return np.zeros((0, *expression.ufl_shape))
        compiled = self._expressions.get(expression) or self._compile(expression)
        if keep:
            self._expressions[expression] = compiled
        parts = []
        for piece, cells, columns in self._pieces():
            self._stand_ins.update(piece)
            values = compiled.eval(self.mesh, cells)[:, columns]
            parts.append(values.reshape(-1, *expression.ufl_shape))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def sample(self, kind: Derivative, field: np.ndarray) -> np.ndarray:
        """A field's value, or its derivative along an axis, at the points."""
        if kind == VALUE and self.nodes is not None:
            return gathered(field, self.nodes)
        if kind == VALUE and not self.region.on_boundary:
            dofmap, table = self._dofmaps[0], np.ascontiguousarray(self._tables[0][0].T)
            values = np.empty((len(dofmap), table.shape[1]))
            for part in chunks(*values.shape):
                np.matmul(gathered(field, dofmap[part]), table, out=values[part])
            return values.ravel()
        if self.direct is not None:
            return self.direct.sample(kind.axis, field)
        return self._sampler(kind) @ field

    def test(self, kind: Derivative, weighted: np.ndarray) -> np.ndarray:
        """The transpose of `sample`: the dual ∫ f ∂v, given f times the weights."""
        if kind == VALUE and self.nodes is not None:
            return scattered(weighted, self.nodes, self.dofs)
        if kind == VALUE and not self.region.on_boundary:
            shares = weighted.reshape(-1, self.rule.weights.size) @ self._tables[0][0]
            return scattered(shares, self._dofmaps[0], self.dofs)
        if self.direct is not None:
            return self.direct.test(kind.axis, weighted)
        return self._sampler(kind).T @ weighted

    def axes(self, kind: Derivative) -> tuple[Derivative, ...]:
        """The single derivatives that `kind` stands for."""
        return kind.parts(self._dimension)

    def matrix(
        self, test: Derivative, trial: Derivative, values: np.ndarray | None
    ) -> sparse.csr_array:
        """This rank's part of ∫ h ∂u ∂v, where h has `values` at the points, or is 1."""
        if values is None and (test, trial) in self._units:
            return self._units[test, trial]
        if self._forms is not None and self._weight is not None:
            matrix = self._forms.assemble(
                test, trial, self._weight * (1 if values is None else values)
            )
        elif self._forms is not None:
            matrix = self._forms.assemble(test, trial, values)
        else:
            weights = sparse.diags_array(self.weights if values is None else self.weights * values)
            pairs = zip(self.axes(test), self.axes(trial), strict=True)
            products = (self._sampler(a).T @ (weights @ self._sampler(b)) for a, b in pairs)
            matrix = sparse.csr_array(sum(products))
        if self.nodes is not None:
            matrix = _pruned(matrix)
        if values is None:
            self._units[test, trial] = matrix
        return matrix

    def diagonal(self, test: Derivative, trial: Derivative, weighted: np.ndarray) -> np.ndarray:
        """That of `matrix`, without forming it, given h times the weights."""
        if self.direct is not None and (self.nodes is None or VALUE not in (test, trial)):
            return self.direct.diagonal(
                [*zip(self.axes(test), self.axes(trial), strict=True)], weighted
            )
        if (test, trial) not in self._squares:
            pairs = zip(self.axes(test), self.axes(trial), strict=True)
            self._squares[test, trial] = sum(self._sampler(a) * self._sampler(b) for a, b in pairs)
        return self._squares[test, trial].T @ weighted

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        """`values` with a row for each owned cell, and 0 outside the region."""
        owned = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        table, start = np.zeros((owned, self.rule.weights.size)), 0
        for piece, cells, columns in self._pieces():
            count = len(self.rule.weights[piece])
            table[cells, columns] = values[start : start + len(cells) * count].reshape(-1, count)
            start += len(cells) * count
        return table

    def from_cells(self, table: np.ndarray) -> np.ndarray:
        """The inverse of `to_cells`."""
        return np.concatenate(
            [table[cells, columns].ravel() for _, cells, columns in self._pieces()]
        )

    def _direct(self, degree: int) -> TensorCells | DenseCells | None:
        mesh, table, reference = self.mesh, self._tables[0], self.rule.weights[0]
        inverses = partial(self.evaluate, ufl.JacobianInverse(mesh))
        if self.nodes is not None:
            if (derivative := line_derivative(self.rule.points[0], table)) is None:
                return None
            weights = (reference, self.weights, self._weight is not None)
            return TensorCells(
                mesh, self._cells[0], self.nodes, derivative, *weights, self.dofs, inverses
            )
        # At degree 1 a sparse matrix is faster.
        if degree == 1 or table[0].size > _sizes.BASIS_TABLE:
            return None
        dimension, given = mesh.topology.dim, (self._dofmaps[0], self.dofs, table, self.weights)
        if not mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            return DenseCells(
                *given, inverses().reshape(-1, len(reference), dimension, dimension), None
            )
        corners = mesh.geometry.x[:, :dimension][mesh.geometry.dofmaps[0][self._cells[0]]]
        by_cell = np.linalg.inv((corners[:, 1:] - corners[:, :1]).mT)[:, None]
        return DenseCells(*given, by_cell, reference if self._weight is None else None)

    def _compile(self, expression: Any) -> fem.Expression:
        # DOLFINx compares only the number of points, and would read the values at the wrong ones.
        for name in unreadable(self.rule, expression):
            if self.region.on_boundary:
                raise off_the_boundary("The flow", name)
            raise ValueError(
                f"{name!r} is on a quadrature element, but is needed on {self.region} at other "
                f"points than its own: use it in that integral of the energy, or {INTERPOLATE}."
            )
        on_cell, points = self._stand_ins.rewritten(expression), np.concatenate(self.rule.points)
        try:
            return self.compiler.expression(on_cell, points, self.mesh.comm)
        except (RecursionError, ToolError):
            raise
        except (RuntimeError, ValueError) as error:
            raise ValueError(
                f"DOLFINx cannot evaluate {expression} on {self.region}: {error}. Write it in "
                "another way, or put its values into a Lagrange or DG Function."
            ) from error

    def _refuse_pinches(self, jacobians: np.ndarray) -> None:
        """A sound cell may have no volume at a corner, but a gradient is then infinite there."""
        if self.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            return
        table = self.to_cells(jacobians)
        refuse_cells(
            self.mesh,
            table.min(axis=1) < _PINCHED * table.max(axis=1),
            "has no volume at one of its quadrature points, as at a corner of 180° or a collapsed "
            "edge. Repair the mesh, or give a quadrature_degree, whose points lie inside cells.",
        )

    def _pieces(self) -> Iterator[tuple[int, np.ndarray, slice]]:
        count = self.rule.weights.shape[1]
        for piece, cells in enumerate(self._cells):
            yield piece, cells, slice(piece * count, (piece + 1) * count)

    def _sampler(self, kind: Derivative) -> sparse.csr_array:
        if kind in self._samplers:
            return self._samplers[kind]
        if kind == VALUE:
            self._samplers[kind] = self._spread(0)
            return self._samplers[kind]
        inverse = self.evaluate(ufl.JacobianInverse(self.mesh))
        inverse[np.abs(inverse) < _NEGLIGIBLE * np.abs(inverse).max((1, 2), keepdims=True)] = 0
        for slope in self.axes(GRADIENT):
            self._samplers[slope] = sparse.csr_array((len(inverse), self.dofs))
        for direction in range(inverse.shape[1]):
            reference = self._spread(1 + direction)
            for slope in self.axes(GRADIENT):
                if inverse[:, direction, slope.axis].any():
                    self._samplers[slope] += (
                        sparse.diags_array(inverse[:, direction, slope.axis]) @ reference
                    )
        return self._samplers[kind]

    def _spread(self, derivative: int) -> sparse.csr_array:
        """One of the reference tables, repeated for every cell, as a map from dofs to points."""
        blocks = []
        for dofmap, tables in zip(self._dofmaps, self._tables, strict=True):
            table, cells = sparse.csr_array(tables[derivative]), len(dofmap)
            starts = np.append(0, np.cumsum(np.tile(np.diff(table.indptr), cells)))
            arrays = (np.tile(table.data, cells), dofmap[:, table.indices].ravel(), starts)
            block = sparse.csr_matrix(arrays, shape=(len(starts) - 1, self.dofs))
            blocks.append(sparse.csr_array(block))
        return blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")


class Nodes:
    """Points that lie on the nodes, with the copies from neighbouring cells merged into one.

    They serve what depends on the fields' values alone, which is then equal at all copies.
    """

    def __init__(self, points: Points) -> None:
        assert points.nodes is not None
        self._points, self._copies = points, points.nodes
        self.mesh, self.region, self.rule = points.mesh, points.region, points.rule
        self.dofs = points.dofs
        self.nodes = range(points.dofs)
        self.weights = self.volumes = points.volumes
        self.measure = points.measure
        self.direct = None

    def sample(self, kind: Derivative, field: np.ndarray) -> np.ndarray:
        return field

    def test(self, kind: Derivative, weighted: np.ndarray) -> np.ndarray:
        return weighted

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        return self._points.to_cells(values[self._copies])

    def from_cells(self, table: np.ndarray) -> np.ndarray:
        values = np.zeros(self.dofs)
        values[self._copies] = self._points.from_cells(table)
        return values


def cells_by_piece(mesh: Any, region: Region, pieces: int) -> list[np.ndarray]:
    """The region's owned cells; on the boundary, those whose facet i it holds, for each i."""
    found = entities(mesh, region)
    if not region.on_boundary:
        return [found]
    kind = fem.IntegralType.exterior_facet
    cells, facets = fem.compute_integration_domains(kind, mesh.topology, found).reshape(-1, 2).T
    return [np.ascontiguousarray(cells[facets == piece]) for piece in range(pieces)]


def _rows(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A view, if they are the first ones."""
    return table[: len(rows)] if np.array_equal(rows, np.arange(len(rows))) else table[rows]


def chunks(rows: int, width: int = 1) -> list[slice]:
    """Slices of an array's rows that are small enough for the processor's cache."""
    size = max(_sizes.CACHED_VALUES // width, 1)
    return [slice(start, start + size) for start in range(0, rows, size)]


def _pruned(matrix: sparse.csr_array) -> sparse.csr_array:
    """`matrix` without the zeros that a spectral element's dense cell matrices bring."""
    magnitudes = abs(matrix)
    row_sizes = np.repeat(magnitudes.sum(axis=1), np.diff(matrix.indptr))
    matrix.data[magnitudes.data <= _NEGLIGIBLE / 10 * row_sizes] = 0
    matrix.eliminate_zeros()
    return matrix.copy()
