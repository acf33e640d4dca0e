"""Global unknowns, as a border of the system that any solver can serve.

Each takes one more solve, for the response to it. The responses are then combined so that the
border's own equations hold to rounding, however loosely the solves were done.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_eop.discrete.system.balance import Balance
from fem_eop.discrete.system.equations import Border
from fem_eop.discrete.system.system import System
from fem_eop.petsc.krylov import Solution


class Bordered(NamedTuple):
    """A system with the right global unknowns in it, its solution, and those unknowns."""

    system: System
    solution: Solution
    values: np.ndarray


def with_border(
    system: System, solution: Solution, border: Border, solve: Callable[[System], Solution]
) -> Bordered:
    """From the solution for global unknowns that are 0."""
    space, terms, values = system.space, system.terms, np.zeros(len(border.targets))
    if solution.unknowns is None or not len(values):
        return Bordered(system, solution, values)

    def products(solved: System, unknowns: np.ndarray) -> np.ndarray:
        y = space.with_omega(Balance(solved, unknowns).change)
        return space.layout.sum(np.tensordot(border.rows, y, 2))

    iterations = solution.iterations
    responses, columns = [], []
    for dual in border.duals:
        unit = system.loaded(-dual, is_alone=True)
        response = solve(unit)
        iterations += response.iterations
        if response.unknowns is None:
            return Bordered(system, response._replace(iterations=iterations), values)
        responses.append(response.unknowns)
        columns.append(products(unit, response.unknowns))
    try:
        missing = border.targets - products(system, solution.unknowns)
        values = np.linalg.solve(np.transpose(columns), missing)
    except np.linalg.LinAlgError:
        return Bordered(
            system, Solution(None, iterations, "the constraints have become dependent"), values
        )
    gradient = terms.gradient - np.tensordot(values, border.duals, 1)
    unknowns = solution.unknowns + np.tensordot(values, responses, 1)
    whole = system.loaded(gradient)
    return Bordered(whole, Solution(unknowns, iterations), values)
