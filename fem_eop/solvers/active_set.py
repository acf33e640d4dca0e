"""Finds the nodes that bounds hold, by solving for one guess of them after another.

This is the primal-dual active set method of Hintermüller, Ito and Kunisch (2002). A solution y with
the reaction r is right if it is the admissible point nearest to y − r/κ. If not, that point tells
the next face to try.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_eop._errors import Inadmissible
from fem_eop._parallel import anywhere
from fem_eop.discrete.nodal.polytope import Face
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
# By then, a face that creeps on at this distance is good enough, as where the mobility is tiny.
_CREEPING = 1e-4
# A face that comes back so often, and is still far off, is one of a cycle.
_CYCLES = 3
_ROUNDING, _WILD = 1e-15, 1e6
# Below this share of its greatest value, a mobility is next to none.
_WEAK = 1e-3


def on_a_face(
    system: System, guess: np.ndarray, rtol: float, size: float, solve: Callable[..., Bordered]
) -> Bordered:
    """`solve` takes a system with a face, a guess and a tolerance. `size` is the fields' norm."""
    search, comm = _Search(system, least=_ROUNDING * size / rtol), system.space.layout.comm
    seen: Counter[int] = Counter()
    (face, doubt), iterations, is_steady = search.following(system, guess), 0, False
    for count in range(_MOST_PASSES):
        effort = min(_GAIN * doubt, _ROUGHEST)
        effort = rtol if is_steady or effort < _NEAR * rtol else effort
        if count >= _LATE:
            effort = max(_TIGHTER * rtol, min(rtol, 100 * _ROUNDING))
        solved, (found, spent, failure), shifts = solve(system.on(face), guess, effort)
        iterations += spent
        if found is None:
            return Bordered(solved, Solution(None, iterations, failure), shifts)
        tried, guess = face, found
        face, doubt = search.following(solved, guess)
        is_steady = not anywhere(comm, np.any(face.held != tried.held))
        if effort <= rtol and (is_steady or doubt <= max(rtol, _CREEPING * (count >= _LATE))):
            y = tried.onto(guess[system.space.blocks[PHI]])
            solved = solved.on(replace(tried, target=y, reaction=face.reaction))
            return Bordered(solved, Solution(guess, iterations), shifts)
        seen[key := hash(face.held.tobytes())] += 1
        if not anywhere(comm, seen[key] < _CYCLES) and doubt > _ROUGHEST:
            break
        if search.push > _WILD * max(size, search.size):
            # The face left some mass no room. Of its huge reaction, only the sign is of use.
            guess, face = np.zeros_like(guess), replace(face, reaction=None)
    raise Inadmissible(
        "The set of nodes at the bounds did not settle, as in a step that is long beside the "
        "growth of an instability.",
        "Check that the energy's gradient terms are positive.",
        "solver",
    )


class _Search:
    """Distances count as shares of y's norm, or of `least`.

    Attributes:
        size: The norm of the last point, and `push` that of the r/κ which led to it.
    """

    def __init__(self, system: System, least: float) -> None:
        assert system.boundary.room is not None
        self._least = max(least, 1e-300)
        self._room, free = system.boundary.room, ~system.boundary.phi.fixed
        if not all(entry.term.is_uniform for entry in system.terms.mobility):
            self._follow_mobility(system, free)
        # No reaction can hold a node without mobility. The step's end clips it.
        if (is_loose := free & system.is_immobile).any():
            self._room = self._room.widened(is_loose, -np.inf, np.inf)
        width = self._room.high - self._room.low
        self._narrowness = 2 / np.where(width > 0, width, np.inf)

    def _follow_mobility(self, system: System, free: np.ndarray) -> None:
        space, conserved = system.space, np.array(system.space.problem.conserved)[:, None]
        ease = space.layout.assemble(system.terms.mobility.main_diagonal(free.shape))
        # With next to no mobility, a node cannot get back the mass by which φ* has passed a bound.
        ease /= space.mass_diagonal * space.nodal_eigenvalues
        greatest = space.layout.max(ease.max(axis=1, initial=0))[:, None]
        self._room = self._room.widened(free & conserved & (ease < _WEAK * greatest), 0, 0)

    def following(self, system: System, unknowns: np.ndarray) -> tuple[Face, float]:
        """The face to try next, and its distance from these unknowns."""
        layout, face, room = system.space.layout, system.boundary.face, self._room
        y = unknowns[system.space.blocks[PHI]]
        y = face.onto(y) if face else room.nearest(y)
        reaction = system.reaction(y, unknowns)
        reaction = face.across(reaction) if face else reaction
        push = reaction / system.resistance
        # Any κ has the same solution. This one frees a node, but never flings it to its far bound.
        excess = np.maximum(np.abs(push) * self._narrowness, 1)
        for group in system.space.problem.tied:
            excess[group] = excess[group].max(axis=0)
        point = room.nearest(y - push / excess)[:, : layout.owned]
        parts = point - y[:, : layout.owned], point, push[:, : layout.owned]
        distance, self.size, self.push = layout.norms(*parts)
        face = Face.at(room, layout.share(point), system.boundary.phi.fixed)
        return replace(face, reaction=reaction), distance / max(self.size, self._least)
