"""Whether two flows that `build` has returned are one problem."""

from typing import Any

import numpy as np
from ufl.algorithms.analysis import extract_constants

from fem_eop.algebra.graph import Node, walk
from fem_eop.flow.problem import Problem


def traits(problem: Problem) -> dict[str, Any]:
    """What must not depend on the mesh, by its name in a message."""

    def outline(formula: Node) -> int:
        """UFL orders terms by their Constants' names, so neither that order nor a datum counts."""
        known: dict[Node, int] = {}
        for node in walk([formula]):
            parts = [known[each] for each in node.operands]
            parts = sorted(parts) if node.operation in ("add", "multiply") else parts
            value = None if node in problem.symbols.data else repr(node.value)
            known[node] = hash((node.operation, value, *parts))
        return known[formula]

    def by_region(parts: dict) -> list:
        return [(r.on_boundary, r.tag, r.degree, outline(x)) for r, x in parts.items()]

    return {
        "fields": (problem.symbols.labels(), problem.several),
        "degree": problem.space.ufl_element(),
        "energy": (
            by_region({r: split.density for r, split in problem.splits.items()}),
            by_region(problem.couplings),
        ),
        "conserved": list(map(bool, problem.conserved)),
        "mobility": [list(map(outline, block.formulas)) for block in problem.mobility],
        "boundary conditions": [
            list(map(len, x)) for x in (problem.bcs, problem.mu_bcs, problem.equilibrium_bcs)
        ],
        "source": [source is None for source in problem.sources],
        "flux or velocity": [
            list(map(outline, x or ())) for x in (*problem.fluxes, *problem.velocities)
        ],
        "constraints": list(map(by_region, problem.constraints)),
        "weight": problem.weight is None,
        "equilibrium": [(x.is_global, x.rows) for x in problem.symbols.unknowns],
    }


def constants(problem: Problem) -> np.ndarray:
    """The present values of the user's Constants."""
    symbols = problem.symbols
    given = [*symbols.data.values(), *(form for form in problem.sources if form is not None)]
    found = {c.count(): c for each in given for c in extract_constants(each)}
    kept = [c for _, c in sorted(found.items()) if not any(c is own for own in symbols.varied)]
    kept += [
        bc.g for each in (*problem.bcs, *problem.mu_bcs, *problem.equilibrium_bcs) for bc in each
    ]
    return np.concatenate([np.zeros(0), *(c.value for c in kept if hasattr(c, "value"))], axis=None)
