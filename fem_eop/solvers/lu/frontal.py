"""The general path: an earlier step's LU by nested dissection, as the preconditioner.

Each rank eliminates the unknowns within its own cells, in dense blocks, which suits high degrees.
PETSc factorises what is left on the borders between the ranks.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_eop import _sizes
from fem_eop._parallel import anywhere
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.system import System
from fem_eop.native.fronts import SOURCES, Factors, Part, Tree, has_lapack
from fem_eop.native.library import load
from fem_eop.petsc.krylov import Action, Effort, Krylov, Solution, logged
from fem_eop.petsc.options import Options
from fem_eop.solvers.coupled import Coupled
from fem_eop.solvers.lu.dissection import dissect
from fem_eop.solvers.lu.factorisation import lu_options
from fem_eop.solvers.mixed import MixedSolver

# Single precision must solve a trial system to this relative residual.
_SINGLE_RESIDUAL = 1e-2
# An iteration takes as long as this many operations of a factorisation, for each entry of it.
_OPERATIONS_PER_ENTRY = 40
# By the dimension: the relative size up to which it beats multigrid, at degree 1 and above.
_REACH = {2: (2, 10), 3: (1, 6)}


class Frontal(MixedSolver):
    """Serves every system in 2D and 3D."""

    path = "lu"

    @classmethod
    def offer(cls, space: Space, options: Options) -> Callable[[], "Frontal"] | str:
        """What builds this solver. On a line, PETSc's LU has no fill to save."""
        is_flexible = options.named.get("ksp_type", "fgmres") == "fgmres"
        is_of_use = space.bulk.mesh.topology.dim > 1 and is_flexible and has_lapack()
        return partial(cls, space, options) if is_of_use else "PETSc's own LU serves"

    @staticmethod
    def reach(space: Space) -> float:
        """The greatest `relative_size` at which it is chosen."""
        reach = _REACH[space.bulk.mesh.topology.dim][space.problem.space.ufl_element().degree > 1]
        # A factorisation costs the cube of the unknowns at a node, and a cycle only their number.
        return max(reach * min((4 / len(space.blocks)) ** 2, 1), 1)

    def __init__(self, space: Space, options: Options, tree: Tree | None = None) -> None:
        super().__init__(
            space, options, {"pc_type": "python", "ksp_max_it": 60, "ksp_gmres_restart": 60}
        )
        layout, mesh, block = space.layout, space.bulk.mesh, self._count
        load(layout.comm, *SOURCES.values())
        cells = mesh.topology.index_map(mesh.topology.dim)
        dofs = space.problem.space.dofmap.list[: cells.size_local]
        is_touched = np.bincount(dofs.ravel(), minlength=layout.size) > 0
        is_needed = is_touched | (np.arange(layout.size) < layout.owned)
        self._copies, needs = layout.assemble(np.array([is_touched, is_needed], float))
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        leaf = max(round(_sizes.LEAF / block * cells.size_global / layout.total), 1)
        self._tree = tree = tree or dissect(mesh, dofs, needs > 1, leaf)
        self._twin: Frontal | None = None
        self._build_twin = partial(Frontal, space, options, tree)
        self._border = (
            _Border(space, options.inner("border_"), needs > 1, tree.kept)
            if anywhere(layout.comm, (needs > 1).any())
            else None
        )
        entries, operations = layout.sum([tree.entries.sum(), 2.0 * tree.pivots @ tree.sizes**2])
        self._factors = Factors(
            tree,
            block,
            np.float32 if entries * block**2 > _sizes.SINGLE_PRECISION_LU else np.float64,
        )
        self.renewal_cost = 4 + block * operations / entries / _OPERATIONS_PER_ENTRY

    def __str__(self) -> str:
        return "lu, which iterates with the factorised matrix of an earlier step"

    def tries(
        self, system: System, guess: np.ndarray, effort: Effort, coupled: Coupled | None
    ) -> Iterator[Solution]:
        """A brief try is at a system that is no step, and the steps keep their factors."""
        solver = self
        if effort.most:
            solver = self._twin = self._twin or self._build_twin()
        return MixedSolver.tries(solver, system, guess, effort, coupled)

    @logged("EopLUFactor")
    def renew(self, system: System, scales: np.ndarray) -> None:
        parts = [Part(*part) for part in system.parts(scales, 1 / self._copies.clip(1))]
        self._factorise(parts)
        if self._factors.dtype is np.float32 and not self._is_accurate(system, scales):
            self._factors = Factors(self._tree, self._count, np.float64)
            self._factorise(parts)

    def preconditioner(self, system: System) -> Action:
        return self._inverse

    def destroy(self) -> None:
        for part in (self._border, self._twin):
            if part:
                part.destroy()
        super().destroy()

    def _factorise(self, parts: list[Part]) -> None:
        rest = self._factors.factorise(parts)
        if self._border:
            self._border.factorise(rest)

    def _is_accurate(self, system: System, scales: np.ndarray) -> bool:
        trial = np.random.default_rng(0).random(self._count * self._layout.owned)
        misfit = system.apply(self._rows(self._inverse(trial)), scales) - self._rows(trial)
        left, size = self._layout.norms(misfit, trial)
        return left < _SINGLE_RESIDUAL * size

    @logged("EopLUSolve")
    def _inverse(self, flat: np.ndarray) -> np.ndarray:
        values = np.zeros((self._layout.size, self._count))
        owned = values.reshape(-1)[: len(flat)]
        owned[:] = flat
        self._factors.forward(values)
        if self._border:
            self._border.solve(values)
        self._factors.back(values)
        return owned


class _Border:
    """The system that is left on the dofs which several ranks have."""

    def __init__(
        self, space: Space, options: Options, is_shared: np.ndarray, kept: np.ndarray
    ) -> None:
        self._layout = layout = space.layout
        self._owned, self._kept = np.flatnonzero(is_shared[: layout.owned]), kept
        self._block, numbers = len(space.blocks), np.zeros((1, layout.owned))
        numbers[0, self._owned] = sum(
            layout.comm.allgather(len(self._owned))[: layout.comm.rank]
        ) + np.arange(len(self._owned))
        self._numbers = layout.share(numbers)[0, kept].astype(PETSc.IntType)
        defaults = {"ksp_type": "preonly", **lu_options(space, self._block)}
        size = self._block * len(self._owned)
        self.krylov = Krylov(layout.comm, size, self._block, options, defaults)

    def factorise(self, rest: np.ndarray) -> None:
        self._is_finite = not anywhere(self._layout.comm, not np.isfinite(rest).all())
        if self._is_finite:
            matrix = self._layout.summed(
                sparse.csr_array(rest), self._block, self._numbers, len(self._owned)
            )
            self.krylov.take(matrix)

    def solve(self, values: np.ndarray) -> None:
        """In place, on the kept dofs and the owned ones."""
        owned = self._layout.gather(values.T)
        given = owned[:, self._owned].T.ravel()
        found = self.krylov.solve(None, given, Effort(0.0)).unknowns if self._is_finite else None
        owned[:, self._owned] = np.nan if found is None else found.reshape(-1, self._block).T
        values[:] = self._layout.share(owned).T

    def destroy(self) -> None:
        self.krylov.destroy()
