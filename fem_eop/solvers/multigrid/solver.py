"""The solver for large problems, on PETSc's algebraic multigrid. Each field has its own cycles."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from fem_eop._parallel import anywhere
from fem_eop.discrete.space.blocks import MU, OMEGA, PHI
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.system import System
from fem_eop.petsc.krylov import Action, Effort, Solution, logged
from fem_eop.petsc.options import Options
from fem_eop.solvers.coupled import Coupled
from fem_eop.solvers.mixed import MixedSolver
from fem_eop.solvers.multigrid.cycles import ROLES, block_kind

# A step that tightens the tolerance by more than this is far below the mesh's fastest time.
_SHORT = 1e-2


class Multigrid(MixedSolver):
    """Serves large systems, in time and memory that grow with their size."""

    path, renewal_cost = "multigrid", 15

    @classmethod
    def offer(cls, space: Space, options: Options) -> Callable[[], "Multigrid"] | str:
        """What builds this solver, or why it has no block preconditioner for a field."""
        if any(space.problem.has_dirichlet[k] for k in space.blocks.fields(OMEGA)):
            return "a field has both Δφ in the energy and a Dirichlet condition"
        if not set(space.blocks.roles) <= set(ROLES):
            return "it does not know all kinds of unknowns"
        return partial(cls, space, options)

    def __init__(self, space: Space, options: Options) -> None:
        # The cycles are fixed linear maps, so plain GMRES will do, in half the memory.
        defaults = {"ksp_type": "gmres", "ksp_pc_side": "right", "pc_type": "python"}
        defaults |= {"ksp_max_it": "300", "ksp_gmres_restart": "40"}
        super().__init__(space, options, defaults)
        self._options = options
        self._blocks: list[Any] = []

    def balance(self, system: System) -> tuple[np.ndarray, float]:
        """Where only μ has a value C alone sets φ, so a short step must not leave C far below M.

        Where only φ has one, B needs what the usual scales give it. With both, they meet halfway.
        """
        space, (scales, tightening) = system.space, super().balance(system)
        for field in np.flatnonzero(system.boundary.mu.fields):
            phi, mu = (space.blocks.row(role, int(field)) for role in (PHI, MU))
            phi_fixed, mu_fixed = system.fixed[[phi, mu]]
            if anywhere(space.layout.comm, np.any(mu_fixed & ~phi_fixed)):
                value, *slopes = np.abs(system.means[mu, phi]) * scales[phi] / scales[mu]
                finest = min(float(value + np.mean(slopes) * space.largest_eigenvalue), 1) or 1
                needs_both = anywhere(space.layout.comm, np.any(phi_fixed & ~mu_fixed))
                stretch = finest**0.5 if needs_both else finest
                scales[mu] *= stretch
                tightening = min(tightening, stretch)
        return scales, tightening

    def __str__(self) -> str:
        return "multigrid, with cycles of PETSc's GAMG for each field"

    def tries(
        self, system: System, guess: np.ndarray, effort: Effort, coupled: Coupled | None
    ) -> Iterator[Solution]:
        """Over its many iterations, matrices are cheaper than sums over the quadrature points."""
        for solution in super().tries(system.assembled(), guess, effort, coupled):
            hint = "; with mu_bcs, multigrid may need a longer dt instead, or pc_type lu"
            is_due = bool(solution.failure) and self._tightening < _SHORT
            yield solution._replace(failure=solution.failure + hint * is_due)

    def renew(self, system: System, scales: np.ndarray) -> None:
        self._drop_blocks()
        self._face = system.boundary.face
        for field in range(system.space.fields):
            self._blocks.append(block_kind(system, field)(system, scales, field, self._options))

    def preconditioner(self, system: System) -> Action:
        fixed = system.fixed[:, : self._layout.owned]

        @logged("EopCycles")
        def action(flat: np.ndarray) -> np.ndarray:
            residual = flat.reshape(-1, self._count).T
            duals = system.duals(residual)
            duals = self._on_face(system, duals) if system.boundary.face else self._cycled(duals)
            np.copyto(duals, residual, where=fixed)
            return duals.T.ravel()

        return action

    def _cycled(self, duals: np.ndarray) -> np.ndarray:
        for block in self._blocks:
            duals[block.rows] = block.apply(duals[block.rows])
        return duals

    def _on_face(self, system: System, duals: np.ndarray) -> np.ndarray:
        """The cycles know the bounds of their renewal. Across the rest, it takes a Jacobi step."""
        assert self._face is not None and system.boundary.face is not None
        owned, scales, face = self._layout.owned, self._scales, system.boundary.face
        phi, mu = system.space.blocks[PHI], system.space.blocks[MU]
        is_cycled = ~self._face.held[:, :owned]
        is_cycled[list(system.space.blocks.fields(OMEGA))] = True
        forces = duals[mu] * scales[mu]
        cycled = is_cycled * face.along(forces)
        duals[mu] = cycled / scales[mu]
        found = self._cycled(duals) * scales
        change = (cycled - forces) / system.resistance[:, :owned] - face.across(found[phi])
        found[phi] += change
        found[mu] -= change * (system.drag / system.space.mass_diagonal)[:, :owned]
        return found / scales

    def destroy(self) -> None:
        self._drop_blocks()
        super().destroy()

    def _drop_blocks(self) -> None:
        while self._blocks:
            for cycle in self._blocks.pop().cycles:
                cycle.destroy()
