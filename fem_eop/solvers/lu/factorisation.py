"""An earlier step's LU factorisation as the preconditioner, or whichever PC the user names."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from petsc4py import PETSc

from fem_eop import _sizes
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.system import System
from fem_eop.petsc.options import Options
from fem_eop.solvers.mixed import MixedSolver

_LARGEST_BLOCK = 7
# The packages with which PETSc can factorise across ranks, the preferred one first.
_PARALLEL = ("mumps", "superlu_dist", "mkl_cpardiso", "pastix", "strumpack")
_NATIVE = {"pc_factor_mat_ordering_type": "nd", "pc_factor_shift_type": "inblocks"}


def _has_package(name: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(name))


def lacks_parallel_lu(space: Space) -> bool:
    """Whether there are several ranks, and each would have to factorise the whole matrix."""
    return space.layout.comm.size > 1 and not any(map(_has_package, _PARALLEL))


def relative_size(space: Space, rows: int | None = None) -> float:
    """Above 1, a flow is too large for an LU to pay. Factors grow with the unknowns squared."""
    rows = len(space.blocks) if rows is None else rows
    return space.layout.total * (rows / 2) ** 2 / _sizes.LU[space.bulk.mesh.topology.dim]


def _package_options(space: Space, rows: int | None = None) -> dict[str, object]:
    """PETSc's own LU solves faster than MUMPS, but is serial, and slower to factorise."""
    wanted: tuple[str, ...] = _PARALLEL
    if space.layout.comm.size == 1:
        wanted = ("mumps",) if relative_size(space, rows) > 1 else ()
    return _of_package(next(filter(_has_package, wanted), None))


def _of_package(package: str | None) -> dict[str, object]:
    if package == "mumps":
        return {"pc_factor_mat_solver_type": package, "mat_mumps_icntl_14": 100}
    return {"pc_factor_mat_solver_type": package} if package else {}


def _on_every_rank(given: Iterable[str] = ()) -> dict[str, str]:
    """The options with which each rank factorises a copy of the whole matrix."""
    named = [name for name in given if name.startswith(("pc_", "mat_"))]
    if named:
        raise ValueError(
            f"The PETSc option {named[0]} asks for an LU across ranks, but this PETSc has neither "
            "MUMPS nor SuperLU_DIST. Leave out the pc_* and mat_* options, so that a solver is "
            "chosen for you, or run on one rank, or install a PETSc with MUMPS."
        )
    inner = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc", **_NATIVE}
    return {"pc_type": "redundant"} | {f"redundant_{name}": value for name, value in inner.items()}


def pivoting_lu() -> dict[str, object] | None:
    """The options of an LU that pivots, if this PETSc has one."""
    package = next(filter(_has_package, _PARALLEL), None)
    return {"pc_type": "lu", **_of_package(package)} if package else None


def lu_options(space: Space, rows: int) -> dict[str, object]:
    """Those of an LU with so many unknowns at each dof."""
    if package := _package_options(space, rows):
        return {"pc_type": "lu"} | package
    if space.layout.comm.size == 1:
        return {"pc_type": "lu", **_NATIVE}
    return dict(_on_every_rank())


class Factorisation(MixedSolver):
    """Serves every system. Only DᵀD changes between steps, so a factorisation lasts for many."""

    path = "lu"

    @classmethod
    def offer(cls, space: Space, options: Options) -> Callable[[], "Factorisation"]:
        """What builds this solver."""
        return partial(cls, space, options)

    def __init__(self, space: Space, options: Options) -> None:
        defaults: dict[str, object] = {"pc_type": "lu"}
        is_lu = options.named.get("pc_type", "lu") == "lu"
        if is_lu:
            defaults |= {"ksp_max_it": 60, "ksp_gmres_restart": 60}
            defaults |= _package_options(space)
        self._is_native = is_lu and "pc_factor_mat_solver_type" not in defaults | options.named
        if self._is_native:
            defaults |= _NATIVE if space.layout.comm.size == 1 else _on_every_rank(options.named)
        super().__init__(space, options, defaults)
        self._is_kept = is_lu and self.krylov.ksp.getType() != "preonly"
        # Factorising costs as many solves as the largest separator of the mesh has unknowns.
        separator = (
            len(space.blocks) / 2 * space.layout.total ** (1 - 1 / space.bulk.mesh.topology.dim)
        )
        cost = 10 + separator * (0.35 if self._is_native else 0.04)
        self.renewal_cost = cost if self._is_kept else 0

    def __str__(self) -> str:
        return f"lu, with PETSc's preconditioner {self.krylov.ksp.getPC().getType()!r}"

    def renew(self, system: System, scales: np.ndarray) -> None:
        matrix = system.space.layout.to_petsc(system.matrix(scales), len(scales))
        if self._is_native and len(scales) <= _LARGEST_BLOCK and matrix.comm.size == 1:
            # PETSc's LU pivots only within blocks, and solves faster with them.
            matrix.convert("baij")
        self.krylov.take(matrix, is_operator=not self._is_kept)
