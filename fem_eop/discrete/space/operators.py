"""Block operators, as sums of terms ∫ h ∂u ∂v that can be applied or assembled."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fem_eop.discrete.space.layout import Layout
from fem_eop.discrete.space.points import Nodes, Points
from fem_eop.flow.derivative import GRADIENT, VALUE, Derivative
from fem_eop.native.arrays import add_product, weighted_sum

type Values = float | np.ndarray
# A row of an array, and what is taken of it.
type Slot = tuple[int, Derivative]


class Term:
    """∫ h ∂u ∂v. `test` and `trial` name the derivatives; h is a number or has a value a point."""

    def __init__(
        self, points: Points | Nodes, test: Derivative, trial: Derivative, h: Values
    ) -> None:
        self.points: Any = points
        self.test, self.trial, self.h = test, trial, h
        self.is_uniform = np.ndim(h) == 0
        self.is_diagonal = test == trial == VALUE and points.nodes is not None
        # Without a kernel, derivatives at all points cost more than the matrix.
        is_dear = self.is_uniform or (points.nodes is None and not test == trial == VALUE)
        self.is_assembled = is_dear and points.direct is None
        self._original: Term | None = None

    @cached_property
    def weighted(self) -> np.ndarray:
        """h times the quadrature weights."""
        return self.h * self.points.weights

    @property
    def diagonal(self) -> np.ndarray:
        """The matrix of a term that `is_diagonal`."""
        if self.is_uniform:
            return self.points.volumes if self.h == 1 else self.h * self.points.volumes
        return self.points.test(VALUE, self.h * self.points.weights)

    def scaled_diagonal(self, factor: float) -> tuple[np.ndarray, float]:
        """`factor` times `diagonal`, as an array that exists anyway and a number."""
        return (
            (self.points.volumes, factor * float(self.h))
            if self.is_uniform
            else (self.diagonal, factor)
        )

    @cached_property
    def integral(self) -> float:
        """This rank's part of ∫ h."""
        points = self.points
        return float(self.h * points.measure if self.is_uniform else points.weights @ self.h)

    @cached_property
    def least(self) -> float:
        """The least h on this rank, which is 0 outside the term's region."""
        region = self.points.region
        is_partial = region.on_boundary or region.tag is not None
        return float(np.min(self.h, initial=0 if is_partial else np.inf))

    @cached_property
    def matrix(self) -> tuple[float, sparse.csr_array]:
        """A factor and a matrix. Uniform terms share theirs, so Constants assemble nothing."""
        if self.is_diagonal:
            return 1.0, sparse.diags_array(self.diagonal, format="csr")
        if self.is_uniform:
            return float(self.h), self.points.matrix(self.test, self.trial, None)
        if self._original is not None:
            return 1.0, self._original.matrix[1].T.tocsr()
        return 1.0, self.points.matrix(self.test, self.trial, self.h)

    @property
    def assembled(self) -> "Term":
        """This term, applied as its matrix unless it has a kernel."""
        if self.is_assembled or self.is_diagonal or self.points.direct is not None:
            return self
        term = copy(self)
        term.is_assembled, term.matrix = True, self.matrix
        return term

    def transposed(self) -> "Term":
        """This term with u and v exchanged. The two are assembled only once."""
        if self.test == self.trial:
            return self
        term = Term(self.points, self.trial, self.test, self.h)
        term._original = self
        return term

    def clipped(self) -> "Term":
        """This term with max(h, 0), if h varies and the derivatives are alike."""
        if self.is_uniform or self.test != self.trial:
            return self
        return Term(self.points, self.test, self.trial, np.maximum(self.h, 0))

    @cached_property
    def reaches(self) -> np.ndarray:
        """At which dofs the `main_diagonal` is not 0."""
        return self.main_diagonal() != 0

    def main_diagonal(self) -> np.ndarray:
        """The diagonal of the matrix."""
        if self.is_diagonal:
            return self.diagonal
        if self.points.direct is not None:
            return self.points.diagonal(self.test, self.trial, self.h * self.points.weights)
        return self.matrix[0] * self.matrix[1].diagonal()


class Entry(NamedTuple):
    """`factor` times `term`, in one block of an operator."""

    row: int
    column: int
    term: Term
    factor: float = 1.0


class Operator:
    """A map from rows of fields to rows of duals."""

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self.entries = list(entries)

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)

    def __bool__(self) -> bool:
        return bool(self.entries)

    def __add__(self, other: "Operator") -> "Operator":
        return Operator(self.entries + other.entries) if other else self

    def placed(self, rows: Sequence[int], columns: Sequence[int], factor: float) -> "Operator":
        """`factor` times this operator, in these rows and columns of a larger one."""
        return Operator(
            Entry(rows[e.row], columns[e.column], e.term, e.factor * factor) for e in self
        )

    def scaled(self, factor: float) -> "Operator":
        """`factor` times this operator."""
        return Operator(e._replace(factor=e.factor * factor) for e in self)

    def rows(self, rows: range) -> "Operator":
        """These rows of the operator, counted from 0."""
        return Operator(Entry(e.row - rows.start, *e[1:]) for e in self if e.row in rows)

    def part(self, rows: Sequence[int], columns: Sequence[int]) -> "Operator":
        """These rows and columns of the operator, counted from 0."""
        down, across = ({at: place for place, at in enumerate(each)} for each in (rows, columns))
        return Operator(
            Entry(down[e.row], across[e.column], *e[2:])
            for e in self
            if e.row in down and e.column in across
        )

    def averaged(self, points: Points, layout: Layout, volume: float) -> "Operator":
        """The terms in cells with their mean coefficients, on `points`."""
        entries = [e for e in self if not e.term.points.region.on_boundary]
        means = layout.sum([e.term.integral for e in entries]) / volume
        return Operator(
            e._replace(term=Term(points, e.term.test, e.term.trial, mean))
            for e, mean in zip(entries, means, strict=True)
        )

    def main_diagonal(self, shape: tuple[int, ...]) -> np.ndarray:
        """That of each row's own block, as duals. No matrix is formed for it alone."""
        result = np.zeros(shape)
        for row, column, term, factor in self:
            if row == column and (term.is_diagonal or term.is_assembled):
                result[row] += factor * term.main_diagonal()
            elif row == column:
                result[row] += factor * term.points.diagonal(term.test, term.trial, term.weighted)
        return result

    @cached_property
    def by_block(self) -> dict[tuple[int, int], list[Entry]]:
        """The entries of each row and column."""
        blocks: dict[tuple[int, int], list[Entry]] = {}
        for entry in self:
            blocks.setdefault((entry.row, entry.column), []).append(entry)
        return blocks

    def assembled(self) -> "Operator":
        """This operator with matrices for all terms without a kernel. They pay if applied often."""
        return Operator(e._replace(term=e.term.assembled) for e in self)

    def convex(self) -> "Operator":
        """This operator with the varying coefficients on its diagonal clipped at 0."""
        return Operator(e._replace(term=e.term.clipped()) if e.row == e.column else e for e in self)

    def apply(self, fields: np.ndarray, rows: int | None = None) -> np.ndarray:
        """The duals, with no matrix formed for the terms that are cheaper without one."""
        return self.add_applied(
            fields, np.zeros((len(fields) if rows is None else rows, fields.shape[1]))
        )

    def add_applied(self, fields: np.ndarray, result: np.ndarray) -> np.ndarray:
        """Add those duals to `result`, whose rows are contiguous, and give it."""
        samples: dict[tuple, np.ndarray] = {}
        fluxes: dict[tuple, np.ndarray] = {}
        for (row, column), diagonal in self.diagonals.items():
            add_product(result[row], diagonal, fields[column])
        for row, column, term, factor in self:
            if term.is_diagonal:
                continue
            if term.is_assembled:
                scale, matrix = term.matrix
                product = matrix @ fields[column]
                product *= factor * scale
                result[row] += product
            elif term.test == term.trial in (VALUE, GRADIENT) and term.points.direct is not None:
                weighted, scale = (None, float(term.h)) if term.is_uniform else (term.weighted, 1)
                term.points.direct.add_square(
                    term.test, weighted, factor * scale, fields[column], result[row]
                )
            else:
                points = term.points
                for test, trial in zip(
                    points.axes(term.test), points.axes(term.trial), strict=True
                ):
                    if (points, column, trial) not in samples:
                        samples[points, column, trial] = points.sample(trial, fields[column])
                    if (key := (points, row, test)) not in fluxes:
                        fluxes[key] = np.zeros(len(points.weights))
                    weights, scale = (
                        (points.weights, float(term.h)) if term.is_uniform else (term.weighted, 1)
                    )
                    add_product(
                        fluxes[key], weights, samples[points, column, trial], factor * scale
                    )
        for (points, row, test), flux in fluxes.items():
            result[row] += points.test(test, flux)
        return result

    def block(self, row: int, column: int) -> sparse.csr_array | None:
        """This rank's part of one block, assembled. None if it has no term."""
        total = None
        for entry in self.by_block.get((row, column), ()):
            scale, matrix = entry.term.matrix
            part = entry.factor * scale * matrix
            total = part if total is None else total + part
        return total

    def integrals(self, rows: int, dimension: int) -> np.ndarray:
        """This rank's part of ∫ h for the terms uv and ∂ᵢu ∂ᵢv, of shape (rows, rows, 1 + dim).

        Divided by the volume, they are the nearest operator with constant coefficients.
        """
        result = np.zeros((rows, rows, 1 + dimension))
        for row, column, term, factor in self:
            if term.test == term.trial and not term.points.region.on_boundary:
                which = [1 + d.axis if d.is_slope else 0 for d in term.test.parts(dimension)]
                for place in which:
                    result[row, column, place] += factor * term.integral
        return result

    def least(
        self, row: int, column: int, dimension: int, mass: Term, stride: int
    ) -> tuple[np.ndarray, float]:
        """Of a block on this rank: its h in uv at some points, and the least size of h in ∇u·∇v."""
        entries = self.by_block.get((row, column), [])
        if mass.is_diagonal:
            local = sum(e.factor * e.term.diagonal[::stride] for e in entries if e.term.is_diagonal)
            weights = mass.diagonal[::stride]
            # The cells of this rank need not reach all of its dofs.
            local = (local / weights)[weights > 0] if np.ndim(local) and weights.any() else 0.0
        else:
            own = [e for e in entries if e.term.points is mass.points]
            local = sum(e.factor * e.term.h for e in own if e.term.test == e.term.trial == VALUE)
            local = np.atleast_1d(local)[::stride]
        slope = sum(
            abs(factor) * term.least / (1 if term.test == GRADIENT else dimension)
            for _, _, term, factor in entries
            if term.test == term.trial != VALUE
        )
        return np.atleast_1d(local), max(slope, 0.0)

    @cached_property
    def diagonals(self) -> dict[tuple[int, int], np.ndarray]:
        """The sum of the diagonal terms of each block that has any."""
        result = {}
        for at, entries in self.by_block.items():
            if own := [e for e in entries if e.term.is_diagonal]:
                arrays, factors = zip(*(e.term.scaled_diagonal(e.factor) for e in own), strict=True)
                result[at] = arrays[0] if factors == (1,) else weighted_sum(arrays, factors)
        return result
