"""What the weak form must be told of the unknowns in equilibrium, from a solved step."""

from typing import Any, NamedTuple

import numpy as np

from fem_eop.discrete.energy.free_motions import FreeMotions
from fem_eop.discrete.space.blocks import EQUILIBRIUM
from fem_eop.discrete.system.balance import Balance
from fem_eop.discrete.system.stage import Stage
from fem_eop.discrete.system.system import System


class Relaxed(NamedTuple):
    """Each has a row for each component.

    Attributes:
        values: Those of step 1.
        pinned: One dof for each free motion, whose value then rules that motion out.
        neutraliser: The net load on the free motions, as a field.
    """

    values: np.ndarray
    pinned: np.ndarray
    neutraliser: np.ndarray


def relaxed_by(stage: Stage, system: System, unknowns: np.ndarray, free: FreeMotions) -> Relaxed:
    """From the solution of `system`."""
    space, terms, rows = system.space, system.terms, system.space.state[EQUILIBRIUM]
    balance = Balance(system, unknowns)
    y = space.with_omega(balance.change, balance.relaxation)
    forces = (terms.gradient + terms.stiffness.apply(y))[rows]
    neutraliser = space.solve_mass(forces - free.balanced(forces))
    values = stage.u_star[rows] + balance.relaxation / stage.theta

    layout, shapes = space.layout, free.shapes[..., : space.layout.owned].copy()
    # The Constants are given, so a motion that changes one is not free in the form.
    moves = layout.sum(free.shapes[:, space.global_rows] @ space.volumes) / space.volume
    sizes = layout.max(np.abs(shapes).max(axis=(1, 2), initial=0))
    if space.global_rows and len(shapes):
        directions, strengths, _ = np.linalg.svd(moves / sizes[:, None])
        still = directions[:, np.count_nonzero(strengths > 1e-8) :]
        shapes = np.tensordot(still.T / sizes, shapes, 1)
    return Relaxed(values, layout.share(_pivots(layout.comm, shapes)) > 0, neutraliser)


def _pivots(comm: Any, shapes: np.ndarray) -> np.ndarray:
    """1 at the pivots of Gaussian elimination across the ranks."""
    flat = shapes.reshape(len(shapes), shapes[0].size if len(shapes) else 0)
    marks = np.zeros(shapes.shape[1:])
    for index, row in enumerate(flat):
        at = int(np.argmax(np.abs(row))) if row.size else 0
        _, owner = max(comm.allgather((np.abs(row).max(initial=0), comm.rank)))
        column = comm.bcast(flat[:, at].copy() if comm.rank == owner else None, owner)
        flat[index + 1 :] -= np.outer(column[index + 1 :] / column[index], row)
        if comm.rank == owner:
            marks.flat[at] = 1
    return marks
