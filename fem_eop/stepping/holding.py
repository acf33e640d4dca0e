"""What bounds and constraints at the nodes add to a start and to a step."""

import numpy as np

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
    return repaired(given, np.where(face.held, bound, phi), totals, within)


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
