"""Solves δE/δu = 0 for given fields."""

import numpy as np

from fem_eop.discrete.energy.coupling import Coupling
from fem_eop.discrete.space.space import Space
from fem_eop.petsc.krylov import Action
from fem_eop.solvers.equilibrium.newton import Newton
from fem_eop.solvers.equilibrium.tangent import Tangent


def equilibrator(space: Space, coupling: Coupling, tangent: Tangent) -> Action:
    """What gives a state its unknowns in equilibrium. Their present values are the guess."""

    def in_one_solve(u: np.ndarray) -> np.ndarray:
        u, is_first = u.copy(), not tangent.is_known
        rows = u[coupling.rows]
        np.copyto(rows, coupling.values, where=coupling.bcs.fixed)
        with np.errstate(all="ignore"):
            if is_first and np.isfinite(space.layout.sum([coupling.forces(u).sum()])[0]):
                tangent.follow(coupling.stiffness(u))
                tangent.check_determined()
            if tangent.is_known:
                tangent.follow(coupling.stiffness(u))
                rows[:] = tangent.free.removed(rows)
            if not np.isfinite(space.layout.sum([(forces := coupling.forces(u)).sum()])[0]):
                # The caller tells from the energy that the fields have left its domain.
                rows[:] = np.nan
                return u
            tangent.check_balance(u, forces)
            rows -= tangent.solved(forces, tangent.rtol, tangent.size(rows))
        return u

    return in_one_solve if coupling.is_linear else Newton(space, coupling, tangent)
