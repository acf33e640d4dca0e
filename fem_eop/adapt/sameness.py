"""Whether two flows that `build` has returned are one problem, with the same coefficients."""

from itertools import zip_longest
from typing import Any

import numpy as np
from ufl.algorithms.analysis import extract_constants
from ufl.classes import Coefficient
from ufl.sobolevspace import H1

from fem_eop._parallel import anywhere, lasting_copy, warn
from fem_eop.adapt.built import Built
from fem_eop.algebra.graph import Node, walk

# A Function that is off by this share is reported. It is 100 times the default accuracy, which
# leaves room for one that the user solves for on each mesh.
_FAR = 0.05


def check_problem(old: Built, new: Built) -> None:
    """Raise unless both state the same."""
    expected = _traits(old)
    for name, found in _traits(new).items():
        if found != expected[name]:
            raise ValueError(
                f"build returned another problem than before, with a change in its {name}. It "
                "must state the same on every mesh. Put what changes in time into a Constant "
                "of the coarsest mesh."
            )


def check_changes(old: Built, new: Built) -> None:
    """Raise if a change that the user has made to a coefficient has not reached `new`."""
    pairs = zip_longest(_constants(old), _constants(new), fillvalue=("flow", np.zeros(0)))
    for (name, before), (_, after) in pairs:
        if not np.array_equal(before, after, equal_nan=True):
            raise ValueError(
                f"In the {name}, a Constant has another value in the flow that build returned "
                "than in the last one. Make a Constant that you change outside build, on the "
                "coarsest mesh."
            )
    for given, made in zip(old.inputs, new.inputs, strict=True):
        if not given.can_be_carried and given.has_changed and not made.has_changed:
            raise ValueError(
                f"You have changed {given.label}, and its element cannot be carried to a new "
                "mesh. Set it in before_step, or put it on a Lagrange or DG space."
            )


def warn_of_functions(old: Built, new: Built, has_callback: bool) -> None:
    """Of one that differs in the cells that both meshes have, or that was set on coarse cells."""
    comm, first = lasting_copy(new.mesh.comm), old.leaves.overlapping(new.leaves)[0]
    is_kept = old.leaves.depths[first] == new.leaves.depths
    for given, made in zip(old.inputs, new.inputs, strict=True):
        before = np.array([old.whole(row)[first] for row in given.means()])
        after = np.array([new.whole(row) for row in made.means()])
        if np.abs(after - before)[:, is_kept].sum() > _FAR * np.abs(before).sum():
            warn(
                comm,
                f"On a new mesh, {given.label} has other values, even in cells that have stayed "
                "the same. Let build give it the same values each time, and set what changes in "
                "before_step.",
            )
        # Jumps between the cells of a discontinuous one may be just what the user wants.
        is_carried = made.has_changed and not has_callback
        if (
            is_carried
            and isinstance(given.function, Coefficient)
            and given.space.ufl_element() in H1
        ):
            is_missed = old.coefficients.of_function(given.function) > _FAR
            if anywhere(comm, np.any(is_missed & old.can_shrink)):
                warn(
                    comm,
                    f"You have changed {given.label} on cells that are too coarse for it, and "
                    "finer ones cannot bring back its detail. Set it in flow.edit or before_step.",
                )


def _traits(built: Built) -> dict[str, Any]:
    """What must not depend on the mesh, by its name in a message."""
    problem = built.problem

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

    def outlines(name: str) -> list:
        return sorted(outline(term.formula) for term in built.terms if term.name == name)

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
        "source": (list(map(bool, problem.sources)), outlines("source")),
        "flux or velocity": [
            list(map(outline, x or ())) for x in (*problem.fluxes, *problem.velocities)
        ],
        "constraints": list(map(by_region, problem.constraints)),
        "weight": outlines("weight"),
        "equilibrium": [(x.is_global, x.rows) for x in problem.symbols.unknowns],
        "Functions": [each.space.ufl_element() for each in built.inputs],
    }


def _constants(built: Built) -> list[tuple[str, np.ndarray]]:
    """The present values of the user's Constants, each with the part of the flow that has it."""
    problem, symbols = built.problem, built.problem.symbols
    given = [("flow", each) for each in symbols.data.values()]
    given += [(term.name, each) for term in built.terms for each in term.constants]
    found = {c.count(): (name, c) for name, each in given for c in extract_constants(each)}
    kept = [x for _, x in sorted(found.items()) if not any(x[1] is own for own in symbols.varied)]
    for each in (*problem.bcs, *problem.mu_bcs, *problem.equilibrium_bcs):
        kept += [("boundary conditions", bc.g) for bc in each]
    return [(name, c.value) for name, c in kept if hasattr(c, "value")]
