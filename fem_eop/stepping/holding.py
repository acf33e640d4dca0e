"""What bounds and constraints at the nodes add to a start and to a step."""

import numpy as np

from fem_eop._errors import Inadmissible
from fem_eop._parallel import together
from fem_eop.discrete.discretisation import Discretisation
from fem_eop.discrete.nodal.admissible import Admissible
from fem_eop.discrete.nodal.polytope import Face, Polytope
from fem_eop.discrete.repair import repaired, totals_of
from fem_eop.discrete.system.balance import Balance
from fem_eop.discrete.system.stage import Stage
from fem_eop.discrete.system.system import System
from fem_eop.petsc.krylov import Action
from fem_eop.stepping.attempt import Solve
from fem_eop.stepping.schemes import Scheme

# At about so many nodes, the energy is checked to be well posed.
_SAMPLES = 200
# A share of the fields' size that tells which way they would move.
_NUDGE = 1e-9
# As shares: of a field's mass, of all that a source moves, and of a bound.
_ROUNDING, _NET, _TOUCHING = 1e-13, 1e-8, 1e-14


def start(
    given: Discretisation, phi: np.ndarray, mu: np.ndarray
) -> tuple[Action, np.ndarray, np.ndarray]:
    """What takes a potential along the constraints, `mu` less its reaction, and λ at the nodes."""
    admissible, layout, fixed = given.admissible, given.space.layout, given.bcs.fixed
    if not admissible:
        return np.asarray, mu, np.zeros((0, layout.size))
    tangent = admissible.polytope(phi)
    with together(layout.comm):
        for part in given.energy.parts:
            part.check_along(tangent.normals[..., :: 1 + layout.size // _SAMPLES])
    # The Dirichlet values must be admissible too.
    values = given.bcs.values()
    admissible.projected(phi, admissible.for_step(tangent, phi, fixed, values))
    size, pull = layout.max([np.abs(each).max(initial=0) for each in (phi, mu)])
    room = admissible.for_step(tangent, phi, fixed & False, values)
    face = Face.at(room, room.nearest(phi - _NUDGE * (size or 1) / (pull or 1) * mu), fixed)
    free = Face(fixed & False, tangent.normals, phi)
    return free.along, face.along(mu), admissible.multipliers(phi, face, mu)


def allowed(given: Discretisation, stage: Stage, values: np.ndarray) -> Polytope | None:
    """The fields that a step may reach, with the Dirichlet `values`. Constraints are linearised.

    As for the integral constraints, CN takes the midpoint rule.
    """
    if not (admissible := given.admissible):
        return None
    admissible.read()
    bar, latest = map(given.space.phi, (stage.u_bar, stage.latest.u))
    tangent = admissible.polytope(bar, bar if stage.theta == 1 else latest)
    return admissible.for_step(tangent, latest, given.bcs.fixed, values)


def check_room(system: System, phi: np.ndarray) -> None:
    """A field's bounds must have room for the mass that a step gives it from `phi`."""
    space, room, terms = system.space, system.boundary.room, system.terms
    if not (room and space.problem.is_bounded and space.problem.is_closed.any()) or terms.outflow:
        return
    volumes, owned = space.layout.gather(space.volumes[None])[0], space.layout.owned
    sides = [side[:, :owned] @ volumes for side in (room.low, room.high)]
    supply = terms.step * terms.supply
    parts = [*sides, supply.sum(axis=1), np.abs(supply).sum(axis=1), np.abs(phi) @ space.volumes]
    least, most, gained, moved, size = space.layout.sum(np.array(parts))
    # Ever shorter steps must not hide a net gain in the rounding.
    slack = np.where(np.abs(gained) > _NET * moved, 0, _ROUNDING * size)
    is_out = space.problem.is_closed & ((gained < least - slack) | (gained > most + slack))
    for row in np.flatnonzero(is_out):
        raise Inadmissible(
            f"The mass of {space.problem.components.names[row]!r} would be "
            f"{'more' if gained[row] > most[row] else 'less'} than its bounds can hold.",
            "Check what its source adds, its Dirichlet values, and where its bounds have moved.",
        )


def made_exact(
    given: Discretisation,
    within: Polytope,
    system: System,
    balance: Balance,
    phi: np.ndarray,
    stage: Stage,
) -> np.ndarray:
    """Step 1's fields `phi`, exactly at the bounds that hold them, and on the constraints."""
    face, space = system.boundary.face, given.space
    assert face is not None
    totals = totals_of(given, phi)
    missing = np.compress(space.problem.conserved, balance.missing_mass)
    totals[: len(missing)] += missing / stage.theta
    bound = np.where(phi - within.low <= within.high - phi, within.low, within.high)
    is_there = face.held | (np.abs(phi - bound) < _TOUCHING * np.abs(bound))
    return repaired(given, np.where(is_there, bound, phi), totals, within)


def multipliers(admissible: Admissible | None, solve: Solve) -> np.ndarray:
    """λ at the nodes, after a solve."""
    space, face = solve.system.space, solve.system.boundary.face
    if not (admissible and face and face.reaction is not None and len(face.normals)):
        return solve.before.nodal_multipliers
    points = admissible.points
    return points.values(admissible.multipliers(space.phi(solve.u_bar), face, face.reaction))


def does_no_work(given: Discretisation, scheme: Scheme) -> bool:
    """Whether the scheme's energy law holds as it stands.

    A projection onto a curved constraint may do work, and so may a bound that BDF2's φ* has passed.
    """
    is_curved = given.admissible and not given.admissible.are_linear
    return not (is_curved or (scheme.depth > 1 and given.space.problem.is_bounded))
