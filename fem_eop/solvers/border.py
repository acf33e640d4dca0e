"""Global unknowns, as a border of the system that any solver can serve.

Each takes one more solve, for the response to it. The responses are then combined so that the
border's own equations hold to rounding, however loosely the solves were done.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_eop.discrete.balance import Balance
from fem_eop.discrete.equations import Border
from fem_eop.discrete.system import System
from fem_eop.solvers.krylov import Solution


def with_border(
    system: System, solution: Solution, border: Border, solve: Callable[[System], Solution]
) -> tuple[System, Solution, np.ndarray]:
    """From the solution for x = 0: the system with the right x in it, its solution, and x."""
    space, terms, values = system.space, system.terms, np.zeros(len(border.targets))
    if solution.unknowns is None or not len(values):
        return system, solution, values

    def products(solved: System, unknowns: np.ndarray) -> np.ndarray:
        y = space.with_omega(Balance(solved, unknowns).change)
        return space.layout.sum(np.tensordot(border.rows, y, 2))

    still, iterations = system.boundary.at_rest(), solution.iterations
    responses, columns = [], []
    for dual in border.duals:
        unit = System(space, replace(terms, gradient=-dual, supply=0 * terms.supply), still)
        response = solve(unit)
        iterations += response.iterations
        if response.unknowns is None:
            return system, response._replace(iterations=iterations), values
        responses.append(response.unknowns)
        columns.append(products(unit, response.unknowns))
    try:
        missing = border.targets - products(system, solution.unknowns)
        values = np.linalg.solve(np.transpose(columns), missing)
    except np.linalg.LinAlgError:
        return system, Solution(None, iterations, "the constraints have become dependent"), values
    gradient = terms.gradient - np.tensordot(values, border.duals, 1)
    unknowns = solution.unknowns + np.tensordot(values, responses, 1)
    whole = System(space, replace(terms, gradient=gradient), system.boundary)
    return whole, Solution(unknowns, iterations), values
