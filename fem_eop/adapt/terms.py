"""Every formula of a flow, with where it acts and its name in a message."""

from typing import Any, NamedTuple

from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.checks import is_true_ufl_scalar
from ufl.classes import Condition, Label, MultiIndex

from fem_eop.algebra.graph import Node, walk
from fem_eop.flow.problem import Problem
from fem_eop.flow.regions import Region, integrands
from fem_eop.flow.symbols import Symbols
from fem_eop.flow.translation import translate


class Term(NamedTuple):
    """`data` are the UFL expressions that hold the user's Constants and Functions."""

    name: str
    region: Region
    formula: Node
    data: list[Any]

    @property
    def functions(self) -> list[fem.Function]:
        return [function for each in self.data for function in extract_coefficients(each)]


def terms_of(problem: Problem) -> list[Term]:
    """In the same order on every mesh."""
    symbols, bulk = problem.symbols, Region()
    sources = [pair for each in problem.rate_sources for pair in each]
    for form in (each for each in problem.sources if each is not None):
        for region, integrand in integrands("source", form, None):
            sources += [(region, formula) for formula in _formulas(integrand, symbols)]
    found = {
        "energy": [
            *((r, x.density) for r, x in problem.splits.items()),
            *problem.couplings.items(),
        ],
        "mobility": [(bulk, x) for block in problem.mobility for x in block.formulas],
        "source": sources,
        "flux": [(bulk, x) for vector in problem.fluxes for x in vector or ()],
        "velocity": [(bulk, x) for vector in problem.velocities for x in vector or ()],
        "constraints": [pair for each in problem.constraints for pair in each.items()],
        "weight": [] if problem.weight is None else [(bulk, translate(problem.weight, symbols))],
    }
    return [
        Term(name, region, formula, [symbols.data[x] for x in walk([formula]) if x in symbols.data])
        for name, pairs in found.items()
        for region, formula in pairs
    ]


def _formulas(source: Any, symbols: Symbols) -> list[Node]:
    """A source may hold more than a formula can, like a Bessel function. Then its parts serve."""
    try:
        return [translate(source, symbols)]
    except ValueError:
        parts = [
            x for x in source.ufl_operands if not isinstance(x, MultiIndex | Condition | Label)
        ]
        return [
            formula
            for part in filter(is_true_ufl_scalar, parts)
            for formula in _formulas(part, symbols)
        ]
