"""Every formula of a flow, with where it acts and its name in a message."""

from typing import NamedTuple

from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

from fem_eop.algebra.graph import Node, walk
from fem_eop.flow.problem import Problem
from fem_eop.flow.regions import Region
from fem_eop.flow.translation import translate


class Term(NamedTuple):
    """A formula, with the user's Functions and Constants in it that no stepper writes to."""

    name: str
    region: Region
    formula: Node
    functions: list[fem.Function]
    constants: list[fem.Constant]


def terms_of(problem: Problem) -> list[Term]:
    """In the same order on every mesh."""
    symbols, bulk = problem.symbols, Region()
    varied = set(problem.varied)
    sources = [pair for each in problem.rate_sources for pair in each]
    sources += [(x.region, x.formula) for each in problem.sources for x in each]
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
    terms = []
    for name, pairs in found.items():
        for region, formula in pairs:
            data = [symbols.data[x] for x in walk([formula]) if x in symbols.data]
            functions = [f for x in data for f in extract_coefficients(x) if f not in varied]
            constants = [c for x in data for c in extract_constants(x) if c not in varied]
            terms.append(Term(name, region, formula, functions, constants))
    return terms
