"""Joins the unknowns in equilibrium to the iteration of any solver of a step.

With K_ww w + K_wφ y + g_w = 0 as their equations, each product first corrects w by the
preconditioner of `equilibrium/`. The fields then see nearly the energy that is left after w has
relaxed, and exactly that if the preconditioner is exact.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from fem_eop.discrete.energy.free_motions import FreeMotions
from fem_eop.discrete.space.blocks import EQUILIBRIUM, MU, PHI
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.system import System
from fem_eop.petsc.krylov import Action, Effort, Krylov, Solution
from fem_eop.petsc.options import Options

# Errors in w are smoother than the roughest, and hold about this squared times less energy.
_SMOOTH = 10
# A first residual this far above the solution, as a stiff coupling gives, calls for another pass.
_OVERSTATED, _PASSES = 10, 3


class Equilibrium(Protocol):
    """What is needed of a `Tangent`."""

    units: np.ndarray
    free: FreeMotions

    def correction(self, duals: np.ndarray) -> np.ndarray: ...

    def destroy(self) -> None: ...


class Iteration(NamedTuple):
    """A solver's own equations, for its own flat unknowns x.

    Attributes:
        misfit: Ax, or Ax − b, given x, the duals that w adds to g, and whether b counts.
        state: The y of φ and ω in x, given whether b counts.
        reference: The norm to which the tolerance refers, and `scales` the units of x.
    """

    misfit: Callable[[np.ndarray, np.ndarray, bool], np.ndarray]
    state: Callable[[np.ndarray, bool], np.ndarray]
    start: np.ndarray
    reference: float
    scales: np.ndarray
    preconditioner: Action | None = None


class Coupled:
    """The iteration on x and w together."""

    def __init__(self, space: Space, equilibrium: Equilibrium, options: Options) -> None:
        self._space, self.equilibrium = space, equilibrium
        self._options = options.of_iteration()
        self._krylovs: dict[bool, Krylov] = {}

    def solve(
        self, system: System, inner: Iteration, guess: np.ndarray, effort: Effort
    ) -> tuple[Solution, np.ndarray, np.ndarray]:
        """x, then w, then the duals that w adds to g. `guess` is that for all unknowns."""
        space, layout, count = self._space, self._space.layout, len(inner.start)
        own, moving = space.state.rows(EQUILIBRIUM), space.state.rows_of(space.moving)
        hessian, load = system.terms.stiffness, system.terms.gradient[own]
        forces, back = hessian.rows(own), hessian.part(moving, own)
        # An error in w weighs as one in φ that holds the same energy.
        density = (inner.scales[space.blocks[PHI]] * inner.scales[space.blocks[MU]])[0, 0]
        units = _SMOOTH * density**0.5 * self.equilibrium.units

        def rows(flat: np.ndarray) -> np.ndarray:
            return layout.share(flat[count:].reshape(len(own), -1) * units)

        def misfit(flat: np.ndarray, with_load: bool = False) -> np.ndarray:
            x, w = flat[:count], rows(flat)
            duals = forces.apply(space.joined(inner.state(x, with_load), w), len(own))
            change = self.equilibrium.correction(duals + load if with_load else duals)
            first = inner.misfit(x, back.apply(w - change, len(moving)), with_load)
            return np.concatenate([first, (change[:, : layout.owned] / units).ravel()])

        def precondition(flat: np.ndarray) -> np.ndarray:
            assert inner.preconditioner is not None
            return np.concatenate([inner.preconditioner(flat[:count]), flat[count:]])

        tail = guess[space.unknowns[EQUILIBRIUM], : layout.owned] / units
        flat, iterations = np.concatenate([inner.start, tail.ravel()]), 0
        krylov = self._krylov(len(flat), inner.preconditioner is not None)
        for _ in range(_PASSES):
            residual = misfit(flat, with_load=True)
            solution = krylov.solve(misfit, residual, effort, inner.reference, precondition)
            iterations += solution.iterations
            if solution.unknowns is None:
                return solution._replace(iterations=iterations), load, load
            flat -= solution.unknowns
            first, size = layout.norms(residual, flat)
            if first <= _OVERSTATED * max(size, inner.reference):
                break
        w = rows(flat)
        return Solution(flat[:count], iterations), w, back.apply(w, len(moving))

    def destroy(self) -> None:
        """Free the PETSc objects."""
        while self._krylovs:
            self._krylovs.popitem()[1].destroy()
        self.equilibrium.destroy()

    def _krylov(self, size: int, is_preconditioned: bool) -> Krylov:
        if is_preconditioned not in self._krylovs:
            defaults = {"ksp_max_it": 300, "ksp_gmres_restart": 60}
            names = ("fgmres", "python") if is_preconditioned else ("gmres", "none")
            self._krylovs[is_preconditioned] = Krylov(
                self._space.layout.comm,
                size,
                1,
                self._options,
                defaults | dict(zip(("ksp_type", "pc_type"), names, strict=True)),
            )
        return self._krylovs[is_preconditioned]
