"""Whether two flows that `build` has returned are one problem, with the same coefficients."""

from itertools import zip_longest
from typing import Any

import numpy as np
from ufl.algorithms.analysis import extract_constants
from ufl.classes import Coefficient
from ufl.sobolevspace import H1

from fem_eop._parallel import anywhere, lasting_copy, warn
from fem_eop.adapt.built import Built
from fem_eop.adapt.inputs import Term
from fem_eop.algebra.graph import Node, walk

# A Function or a number that is off by this share has changed. It is 100 times the default
# accuracy, which leaves room for one that the user solves for on each mesh.
_FAR = 0.05
# These parts may hold a number that differs between meshes, such as an integral that normalises.
MAY_FOLLOW_THE_MESH = ("source", "weight")


def differences(old: Built, new: Built) -> list[str]:
    """The names of the parts of the flow in which they differ, on any rank."""
    before, after = _traits(old), _traits(new)
    differs = {name: before[name] != after[name] for name in before}
    for name in MAY_FOLLOW_THE_MESH:
        first, second = _numbers(old, name), _numbers(new, name)
        differs[name] |= len(first) != len(second) or not np.allclose(first, second, _FAR, 0)
    by_rank = lasting_copy(new.mesh.comm).allgather(differs)
    return [name for name in differs if any(each[name] for each in by_rank)]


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
        is_continuous = isinstance(given.function, Coefficient) and given.space.ufl_element() in H1
        if made.has_changed and is_continuous and not has_callback:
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

    parts = ("energy", "mobility", "source", "flux", "velocity", "constraints", "weight", "bounds")
    return {
        "fields": (problem.components.names, problem.several),
        "degree": problem.space.ufl_element(),
        "conserved": list(map(bool, problem.conserved)),
        "irreversible": list(map(bool, problem.irreversible)),
        "boundary conditions": [
            list(map(len, x)) for x in (problem.bcs, problem.mu_bcs, problem.equilibrium_bcs)
        ],
        **{name: [_outline(x) for x in built.terms if x.name == name] for name in parts},
        "equilibrium": [(x.is_global, x.rows) for x in problem.symbols.unknowns],
        "Functions": [each.space.ufl_element() for each in built.inputs],
    }


def _outline(term: Term) -> tuple:
    """UFL orders terms by their Constants' names, so neither that order nor a datum counts."""
    known: dict[Node, int] = {}
    for node in walk([term.formula]):
        parts = [known[each] for each in node.operands]
        parts = sorted(parts) if node.operation in ("add", "multiply") else parts
        counts = node.variables or (node.is_number and term.name not in MAY_FOLLOW_THE_MESH)
        known[node] = hash((node.operation, repr(node.value) if counts else None, *parts))
    region = term.region
    return term.owner, region.on_boundary, region.tag, region.degree, known[term.formula]


def _numbers(built: Built, name: str) -> list[float]:
    nodes = walk(term.formula for term in built.terms if term.name == name)
    return sorted(node.value for node in nodes if node.is_number)


def _constants(built: Built) -> list[tuple[str, np.ndarray]]:
    """The present values of the user's Constants, each with the part of the flow that has it."""
    problem = built.problem
    names = {c: "flow" for each in problem.symbols.data.values() for c in extract_constants(each)}
    names |= {c: term.name for term in built.terms for c in term.constants}
    given = sorted(names.keys() - problem.varied, key=lambda constant: constant.count())
    found = [(names[constant], constant) for constant in given]
    for each in (*problem.bcs, *problem.mu_bcs, *problem.equilibrium_bcs):
        found += [("boundary conditions", bc.g) for bc in each]
    return [(name, c.value) for name, c in found if hasattr(c, "value")]
