"""The values of the sources: their formulas at quadrature points, against the test functions.

A source's rule has many more points than the mesh has nodes. So its formula is evaluated in
batches of cells, and neither its leaves nor its values are kept.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from fem_eop.algebra.graph import Node
from fem_eop.algebra.kernel import Kernel
from fem_eop.discrete.space.assembly import derivative
from fem_eop.discrete.space.facet_geometry import StandIns
from fem_eop.discrete.space.functions import blank, write
from fem_eop.discrete.space.points import cells_by_piece, chunks
from fem_eop.discrete.space.pointwise import Watch
from fem_eop.discrete.space.space import Space
from fem_eop.flow.components import entries
from fem_eop.flow.derivative import VALUE
from fem_eop.flow.driving import Source
from fem_eop.flow.limits import shallow_enough
from fem_eop.flow.quadrature import rule_of
from fem_eop.flow.regions import Region
from fem_eop.native.arrays import gathered, scattered

# What the rounding of a fine box's coordinates leaves of a uniform Jacobian.
_ROUNDING = 1e-12


class _Piece(NamedTuple):
    """The cells of a region, or on the boundary those with one facet of the reference cell.

    Attributes:
        columns: Which of the rule's points are theirs.
        basis: By point and dof, and `shapes` that of the geometry, by point and node.
        measure: By cell and point, or by cell alone if it is uniform in each.
    """

    cells: np.ndarray
    dofs: np.ndarray
    columns: slice
    basis: np.ndarray
    shapes: np.ndarray
    measure: np.ndarray


class _Integral:
    """∫ f v for one integral of a source. `copies` stand for the fields and the other unknowns."""

    def __init__(self, space: Space, field: int, source: Source, copies: dict[Any, Any]) -> None:
        self._space, self.field = space, field
        self._kernel = kernel = Kernel([source.formula])
        self._rule = rule_of(source.region, space.problem.space)
        self._geometry = StandIns(space.symbols.mesh, self._rule, space.measures)
        self._pieces = list(self._pieces_of(source.region))
        rows = [f[at] if at else f for f in copies.values() for at, *_ in entries(f)]
        leaves = {x: derivative(rows[x.value.field], x.value.derivative) for x in kernel.variables}
        leaves |= {x: ufl.replace(space.symbols.data[x], copies) for x in kernel.data}
        self.inputs = list(leaves.values())
        # Bases give values and positions fastest. DOLFINx gives all other leaves in one pass.
        self._rows = {x: space.slot(x)[0] for x in kernel.variables if x.value.derivative is VALUE}
        position = list(ufl.SpatialCoordinate(space.symbols.mesh))
        self._axes = {x: position.index(leaves[x]) for x in leaves if leaves[x] in set(position)}
        self._uniform = [x for x in kernel.data if not x.varies]
        self._others = [x for x in leaves if x not in {*self._rows, *self._axes, *self._uniform}]
        if self._others:
            self._of_others = self._compiled(ufl.as_vector([leaves[x] for x in self._others]))

    def add_to(self, dual: np.ndarray, u: np.ndarray) -> None:
        """Add it to its field's `dual`. `u` is the state that the copies hold."""
        kernel = self._kernel
        uniform: dict[Node, Any] = {x: self._space.symbols.constant(x) for x in self._uniform}
        for number, piece in enumerate(self._pieces):
            self._geometry.update(number)
            tested = self._rule.weights[number, :, None] * piece.basis
            shares = np.empty(piece.dofs.shape)
            for batch in chunks(len(piece.cells), len(tested)):
                values = uniform | self._leaves(u, piece, batch)
                (f,) = kernel([values[x] for x in kernel.variables], kernel.prepare(values))
                f = f.reshape(-1, len(tested)) if np.ndim(f) else np.full(len(tested), f)
                with np.errstate(all="ignore"):
                    np.matmul(f * piece.measure[batch], tested, out=shares[batch])
            dual += scattered(shares, piece.dofs, len(dual))

    def _leaves(self, u: np.ndarray, piece: _Piece, batch: slice) -> dict[Node, Any]:
        """Those that vary in space, at the points of some cells."""
        mesh, cells = self._space.symbols.mesh, piece.cells[batch]
        tables = {
            x: gathered(u[row], piece.dofs[batch]) @ piece.basis.T for x, row in self._rows.items()
        }
        if self._axes:
            places = 3 * mesh.geometry.dofmaps[0].take(cells, axis=0)
            for x, axis in self._axes.items():
                tables[x] = gathered(mesh.geometry.x.ravel()[axis:], places) @ piece.shapes.T
        if self._others:
            others = self._of_others.eval(mesh, cells)[:, piece.columns]
            tables |= {x: others[..., index] for index, x in enumerate(self._others)}
        return {x: table.ravel() for x, table in tables.items()}

    def _pieces_of(self, region: Region) -> Iterator[_Piece]:
        problem, rule = self._space.problem, self._rule
        mesh, count = problem.space.mesh, rule.weights.shape[1]
        coordinates = mesh.ufl_domain().ufl_coordinate_element()
        elements = problem.space.ufl_element(), coordinates.sub_elements[0]
        weight = 1 if problem.weight is None else problem.weight
        density = self._compiled(self._geometry.measure * weight)
        for number, cells in enumerate(cells_by_piece(mesh, region, len(rule.points))):
            self._geometry.update(number)
            columns = slice(number * count, (number + 1) * count)
            measure = density.eval(mesh, cells)[:, columns]
            if np.all(np.ptp(measure, axis=1) <= _ROUNDING * measure[:, 0]):
                measure = measure[:, :1]
            basis, shapes = (each.tabulate(0, rule.points[number])[0] for each in elements)
            dofs = problem.space.dofmap.list[cells]
            yield _Piece(cells, dofs, columns, basis, shapes, measure.copy())

    def _compiled(self, expression: Any) -> fem.Expression:
        on_cell, points = self._geometry.rewritten(expression), np.concatenate(self._rule.points)
        return self._space.compiler.expression(on_cell, points, self._space.layout.comm)


class _Sum:
    """The dual of some integrals, which is computed anew only if their inputs have changed."""

    def __init__(self, integrals: list[_Integral], zero: np.ndarray) -> None:
        self._integrals, self._dual = integrals, zero
        self._watch = Watch(each for integral in integrals for each in integral.inputs)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        if self._watch.has_changed():
            self._watch.forget()
            self._dual = np.zeros(self._dual.shape)
            for integral in self._integrals:
                integral.add_to(self._dual[integral.field], u)
            self._watch.remember()
        return self._dual


class Sources:
    """The dual f, at fields other than the user's.

    Attributes:
        parts: The integrals of each field that has a source.
    """

    @shallow_enough()
    def __init__(self, space: Space) -> None:
        self._space, problem = space, space.problem
        self.parts = {field: parts for field, parts in enumerate(problem.sources) if parts}
        self._copies = {given: blank(space, given) for given in problem.varied if self.parts}
        self._zero = np.broadcast_to(0.0, (space.fields, space.layout.size))
        # Those that follow the fields are kept apart from those that do not.
        groups: dict[bool, list[_Integral]] = {}
        for field, parts in self.parts.items():
            for source in parts:
                integral = _Integral(space, field, source, self._copies)
                groups.setdefault(bool(source.formula.variables), []).append(integral)
        self._sums = [_Sum(integrals, self._zero) for integrals in groups.values()]

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """The dual at the state `u`. An earlier result is never written to."""
        if not self.parts:
            return self._zero
        write(self._space, u, list(self._copies.values()))
        first, *others = (each(u) for each in self._sums)
        return sum(others, first)
