"""Finds the nodes that bounds hold, by solving for one guess of them after another.

This is the primal-dual active set method of Hintermüller, Ito and Kunisch (2002). A solution y with
the reaction r is right if it is the admissible point nearest to y − r/κ. If not, that point tells
the next face to try.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_eop._parallel import anywhere
from fem_eop.discrete.nodal.polytope import Face, Polytope
from fem_eop.discrete.space.blocks import PHI
from fem_eop.discrete.system.system import System
from fem_eop.petsc.krylov import Solution
from fem_eop.solvers.border import Bordered

# The edge of a held region moves by about one node in each.
_MOST_PASSES = 100
# While the face is in doubt, a solve need only gain this factor on the distance from it.
_GAIN, _ROUGHEST = 0.03, 1e-2
# Within this factor of the tolerance, to reach that is cheaper than another pass.
_NEAR = 4
# Where a field would rest at its bound unaided, the solver's error picks the face. So from this
# pass on, the solves are this much tighter.
_LATE, _TIGHTER = 8, 0.03
_ROUNDING = 1e-15


def on_a_face(
    system: System, guess: np.ndarray, rtol: float, size: float, solve: Callable[..., Bordered]
) -> Bordered:
    """`solve` takes a system with a face, a guess and a tolerance. `size` is the fields' norm."""
    room, comm = system.boundary.room, system.space.layout.comm
    assert room is not None
    # No reaction can hold a node without mobility, so the step's end clips that.
    is_loose = system.is_immobile & ~system.boundary.phi.fixed
    if is_loose.any():
        low, high = np.where(is_loose, -np.inf, room.low), np.where(is_loose, np.inf, room.high)
        room = replace(room, low=low, high=high)
    least = _ROUNDING * size / rtol
    (face, doubt), iterations, is_steady = _following(system, room, guess, least), 0, False
    for count in range(_MOST_PASSES):
        effort = min(_GAIN * doubt, _ROUGHEST)
        effort = rtol if is_steady or effort < _NEAR * rtol else effort
        if effort == rtol and count >= _LATE:
            effort = max(_TIGHTER * rtol, min(rtol, 100 * _ROUNDING))
        solved, (unknowns, spent, failure), shifts = solve(system.on(face), guess, effort)
        iterations += spent
        if unknowns is None:
            break
        tried, guess = face, unknowns
        face, doubt = _following(solved, room, unknowns, least)
        is_steady = not anywhere(comm, np.any(face.held != tried.held))
        if effort <= rtol and (is_steady or doubt <= rtol):
            y = tried.onto(unknowns[system.space.blocks[PHI]])
            solved = solved.on(replace(tried, target=y, reaction=face.reaction))
            return Bordered(solved, Solution(unknowns, iterations), shifts)
    failure = failure or "the nodes that the bounds hold did not settle"
    return Bordered(solved, Solution(None, iterations, failure), shifts)


def _following(
    system: System, room: Polytope, unknowns: np.ndarray, least: float
) -> tuple[Face, float]:
    """The face to try next, and its distance from y, as a share of y's norm or of `least`."""
    layout, face, y = system.space.layout, system.boundary.face, unknowns[system.space.blocks[PHI]]
    y = face.onto(y) if face else room.nearest(y)
    reaction = system.reaction(y, unknowns)
    reaction = face.across(reaction) if face else reaction
    point = layout.share(room.nearest(y - reaction / system.resistance)[:, : layout.owned])
    distance, size = layout.norms((point - y)[:, : layout.owned], point[:, : layout.owned])
    face = replace(Face.at(room, point, system.boundary.phi.fixed), reaction=reaction)
    return face, distance / max(size, least, 1e-300)
