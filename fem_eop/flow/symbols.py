"""What the leaves of a flow's formulas stand for: its fields, and the user's data."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants

from fem_eop.algebra.graph import Node, datum, variable, walk
from fem_eop.algebra.text import text
from fem_eop.flow.components import Components, component_names, row_table
from fem_eop.flow.derivative import MINUS_LAPLACIAN, Derivative
from fem_eop.mesh.cells import axis_count


class Kind(IntEnum):
    """Whether a variable is a field itself, the field within `frozen`, or its `rate`."""

    VARIED = 0
    FROZEN = 1
    RATE = 2


VARIED, FROZEN, RATE = Kind


class Jet(NamedTuple):
    """The name of a variable: a field's value, or one of its derivatives.

    `field` is a row of the fields' `Components`. Those of the unknowns in equilibrium follow.
    """

    field: int
    derivative: Derivative
    kind: Kind


class Unknown(NamedTuple):
    """A Function or a Constant in equilibrium. `rows` numbers its components among all of them."""

    given: Any
    label: str
    rows: range

    @property
    def is_global(self) -> bool:
        return isinstance(self.given, fem.Constant)


def jet(field: int, derivative: Derivative, kind: Kind = VARIED) -> Node:
    """The variable of that name."""
    return variable(Jet(field, derivative, kind))


def jets(formulas: Iterable[Node]) -> list[Node]:
    """The variables of `formulas`, in an order that is the same on all ranks."""
    return sorted(set().union(*(each.variables for each in formulas)), key=lambda node: node.value)


class Symbols:
    """The leaves of one flow's formulas.

    Attributes:
        data: The UFL expression for each leaf that is no field.
        varied: The fields and the unknowns in equilibrium: all that a stepper writes to.
    """

    def __init__(
        self, mesh: Any, fields: Sequence[fem.Function] = (), unknowns: Sequence[Unknown] = ()
    ) -> None:
        self.mesh, self.fields, self.unknowns = mesh, list(fields), list(unknowns)
        self.varied = [*fields, *(unknown.given for unknown in unknowns)]
        self.components = Components(fields)
        self.dimension = axis_count(mesh)
        self.data: dict[Node, Any] = {}
        self._leaves: dict[Any, Node] = {}

    @cached_property
    def row_tables(self) -> list[np.ndarray]:
        """For each of `varied`, the `Jet.field` of each of its entries."""
        own, count = self.components.starts, len(self.components)
        starts = [*own, *(count + unknown.rows.start for unknown in self.unknowns)]
        return [
            np.array(start + row_table(x)) for start, x in zip(starts, self.varied, strict=True)
        ]

    @cached_property
    def twins(self) -> dict[Any, Any]:
        """For each of `varied`, the terminal that stands for it within `frozen`."""
        return {
            given: ufl.Constant(self.mesh, given.ufl_shape)
            if isinstance(given, fem.Constant)
            else ufl.Coefficient(given.function_space)
            for given in self.varied
        }

    def datum(self, meaning: Any, *, varies: bool) -> Node:
        """The leaf for a scalar UFL expression without fields."""
        if meaning not in self._leaves:
            self._leaves[meaning] = datum(len(self._leaves), varies=varies)
            self.data[self._leaves[meaning]] = meaning
        return self._leaves[meaning]

    def varying(self, formulas: Iterable[Node]) -> list[Any]:
        """The UFL data in `formulas` that vary in space."""
        return [self.data[node] for node in walk(formulas) if node.operation == "varying"]

    def in_equilibrium(self, formulas: Iterable[Node]) -> list[Unknown]:
        """Those of `unknowns` on which `formulas` depend."""
        if not self.unknowns:
            return []
        rows = {x.value.field - len(self.components) for each in formulas for x in each.variables}
        return [unknown for unknown in self.unknowns if not rows.isdisjoint(unknown.rows)]

    def constant(self, leaf: Node) -> np.float64:
        """The present value of a leaf that is uniform in space."""
        meaning = self.data[leaf]
        if isinstance(meaning, ufl.classes.Indexed) and meaning.ufl_operands[0]._ufl_is_terminal_:
            constant, index = meaning.ufl_operands
            return np.float64(constant.value[tuple(map(int, index))])
        if isinstance(meaning, ufl.Constant):
            return np.float64(meaning.value)
        values = {constant: constant.value[()] for constant in extract_constants(meaning)}
        try:
            with np.errstate(all="ignore"):
                return np.float64(meaning((0.0,), values))
        except (ArithmeticError, TypeError, ValueError):
            return np.float64(np.nan)

    def show(self, formula: Node) -> str:
        """`formula` for reading, with the user's names for the fields."""
        labels, names = list(self.components.names), {}
        for given, label, _ in self.unknowns:
            labels += component_names(label, given)
        for node in walk([formula]):
            if node.operation == "variable":
                name, derivative = labels[node.value.field], node.value.derivative
                name = f"frozen({name})" if node.value.kind is FROZEN else name
                if derivative is MINUS_LAPLACIAN:
                    names[node] = -sympy.Symbol(f"Δ{name}")
                else:
                    names[node] = sympy.Symbol(name + f"_{derivative.value}" * derivative.is_slope)
            elif node in self.data:
                name = str(self.data[node]) if node.varies else f"Constant({self.constant(node):g})"
                names[node] = sympy.Symbol(f"({name})" if " " in name else name)
        return text(formula, names)
