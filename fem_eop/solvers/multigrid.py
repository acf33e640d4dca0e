"""Block preconditioners on PETSc's algebraic multigrid, for large problems.

Each field has its own, built from cycles on scalar matrices like M + aS.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_eop._parallel import anywhere
from fem_eop.discrete.blocks import MU, NU, OMEGA, PHI
from fem_eop.discrete.operators import Operator
from fem_eop.discrete.space import Space
from fem_eop.discrete.system import System
from fem_eop.solvers.coupled import Coupled
from fem_eop.solvers.krylov import Action, Options, Solution
from fem_eop.solvers.mixed import MixedSolver

_ROLES = (PHI, OMEGA, MU, NU)
_CYCLE = {
    "cycle_pc_type": "gamg",
    "cycle_pc_gamg_coarse_eq_limit": 500,
    "cycle_mg_levels_ksp_type": "richardson",
    "cycle_mg_levels_ksp_max_it": 1,
    "cycle_mg_levels_pc_type": "sor",
}
# A step that tightens the tolerance by more than this is far below the mesh's fastest time.
_SHORT = 1e-2


def cycle_options(space: Space) -> dict[str, object]:
    """Only in 3D does fast coarsening save more than the iterations that it adds."""
    return _CYCLE | {"cycle_pc_gamg_aggressive_coarsening": int(space.bulk.mesh.topology.dim == 3)}


def _without(dofs: np.ndarray, matrix: sparse.sparray) -> sparse.sparray:
    """`matrix` with zeros in the rows and columns that `dofs` marks."""
    if not dofs.any():
        return matrix
    kept = sparse.diags_array(1.0 * ~dofs)
    return kept @ matrix @ kept


class _Scalar:
    """A scalar matrix of PETSc's that acts on owned values, with one multigrid cycle for it."""

    def __init__(self, space: Space, local: sparse.sparray, options: Options | None) -> None:
        self._matrix = space.layout.to_petsc(local)
        self._result, self._argument = self._matrix.createVecs()
        self._cycle = PETSc.PC().create(space.layout.petsc_comm)
        if options is not None:
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)
            self._cycle.setOptionsPrefix(options.prefix + "cycle_")
            self._cycle.setOperators(self._matrix)
            with options.applied(cycle_options(space)):
                self._cycle.setFromOptions()
                self._cycle.setUp()

    def times(self, values: np.ndarray) -> np.ndarray:
        self._argument.array_w[:] = values
        self._matrix.mult(self._argument, self._result)
        return self._result.array_r.copy()

    def cycle(self, values: np.ndarray) -> np.ndarray:
        self._argument.array_w[:] = values
        self._cycle.apply(self._argument, self._result)
        return self._result.array_r.copy()

    def destroy(self) -> None:
        for item in (self._cycle, self._matrix, self._result, self._argument):
            item.destroy()


class _SecondOrder:
    """PRESB (Axelsson and others): [[M, B], [−C, M + B + C]] in place of [[M, B], [−C, M]].

    Its inverse takes one solve with M + B and one with M + C. Under Dirichlet conditions, B acts on
    the free dofs of μ, C on those of φ, and M on those that are free in both. The solve that has
    the conditions should come first, so where only μ has a value the two change roles.
    """

    def __init__(self, system: System, scales: np.ndarray, field: int, options: Options) -> None:
        space = system.space
        self.rows = [space.blocks.row(role, field) for role in (PHI, MU)]
        phi_fixed, mu_fixed = system.fixed[self.rows]
        self._shared = ~(phi_fixed | mu_fixed)[: space.layout.owned]
        self._is_mirrored = anywhere(space.layout.comm, np.any(mu_fixed & ~phi_fixed))
        unit = float(scales[self.rows[1], 0] / scales[self.rows[0], 0])
        mass = _without(phi_fixed | mu_fixed, space.mass.matrix[1])
        self.scalars = []
        terms, own = system.terms, space.state.row(PHI, field)
        hessian = Operator(terms.hessian.by_block.get((own, own), ())).convex()
        for block, factor, fixed in (
            (terms.mobility.block(field, field), system.step * unit, mu_fixed),
            (hessian.block(own, own), 1 / unit, phi_fixed),
        ):
            local = mass if block is None else mass + factor * _without(fixed, block)
            if fixed.any():
                local = local + sparse.diags_array(fixed * space.mass_diagonal)
            self.scalars.append(_Scalar(space, local, options))

    def apply(self, duals: np.ndarray, mass: _Scalar) -> np.ndarray:
        def presb(first: np.ndarray, second: np.ndarray, b: _Scalar, c: _Scalar) -> np.ndarray:
            difference = c.cycle(self._shared * first - second)
            last = b.cycle(first - self._shared * mass.times(self._shared * difference))
            return np.array([difference + self._shared * last, last])

        if not self._is_mirrored:
            return presb(duals[0], duals[1], *self.scalars)
        mu, opposite = presb(duals[1], -duals[0], *reversed(self.scalars))
        return np.array([-opposite, mu])


class _FourthOrder:
    """With mean coefficients the four equations are C₀⊗M + C₁⊗S, for two 4×4 matrices.

    The eigenvectors of C₀⁻¹C₁ uncouple them into M + aS with complex a. Each is inverted by
    cycles on P = M + |a|S: the line through the exact values for P = M and for P = |a|S.
    """

    def __init__(self, system: System, scales: np.ndarray, field: int, options: Options) -> None:
        space = system.space
        self.rows = rows = [space.blocks.row(role, field) for role in _ROLES]
        means = system.means[np.ix_(rows, rows)] * (scales[rows].T / scales[rows])[..., None]
        values, slopes = means[..., 0], means[..., 1:].mean(axis=2)
        shifts, vectors = np.linalg.eig(np.linalg.solve(values, slopes))
        shifts[np.abs(shifts) < 1e-12 * np.abs(shifts).max()] = 0
        # Of a conjugate pair only one need be solved.
        kept = np.flatnonzero(shifts.imag >= 0)
        self._shifts = shifts[kept]
        self._forward = np.linalg.pinv(values @ vectors)[kept]
        self._back = vectors[:, kept] * np.where(self._shifts.imag > 0, 2, 1)
        self._mass_diagonal = space.mass_diagonal[: space.layout.owned]
        mass, stiffness = space.mass.matrix[1], space.stiffness.matrix[1]
        sizes = [abs(shift) for shift in self._shifts if shift != 0]
        self.scalars = [_Scalar(space, mass + size * stiffness, options) for size in sizes]

    def apply(self, duals: np.ndarray, mass: _Scalar) -> np.ndarray:
        scalars, parts = iter(self.scalars), []
        for shift, load in zip(self._shifts, self._forward @ duals, strict=True):
            if shift == 0:
                parts.append(self._solve_mass(load.real, mass))
            elif shift.imag == 0 and shift.real > 0:
                parts.append(next(scalars).cycle(load.real))
            else:
                scalar, turn = next(scalars), abs(shift) / shift
                first = scalar.cycle(load.real) + 1j * scalar.cycle(load.imag)
                real, imaginary = (scalar.cycle(mass.times(v)) for v in (first.real, first.imag))
                parts.append(turn * first + (1 - turn) * (real + 1j * imaginary))
        return (self._back @ np.array(parts)).real

    def _solve_mass(self, load: np.ndarray, mass: _Scalar) -> np.ndarray:
        """A few damped Jacobi sweeps: the mass matrix is well conditioned."""
        result = 0.5 * load / self._mass_diagonal
        for _ in range(5):
            result += 0.5 * (load - mass.times(result)) / self._mass_diagonal
        return result


class Multigrid(MixedSolver):
    """Serves large systems, in time and memory that grow with their size."""

    renewal_cost = 15

    @classmethod
    def offer(cls, space: Space, options: Options) -> Callable[[], "Multigrid"] | None:
        """What builds this solver, if it has a block preconditioner for each field."""
        is_clamped = any(space.problem.has_dirichlet[k] for k in space.blocks.fields(OMEGA))
        is_known = set(space.blocks.roles) <= set(_ROLES)
        return partial(cls, space, options) if is_known and not is_clamped else None

    def __init__(self, space: Space, options: Options) -> None:
        # The cycles are fixed linear maps, so plain GMRES will do, in half the memory.
        defaults = {"ksp_type": "gmres", "ksp_pc_side": "right", "pc_type": "python"}
        defaults |= {"ksp_max_it": "300", "ksp_gmres_restart": "40"}
        super().__init__(space, options, defaults)
        self._options = options
        self._mass = _Scalar(space, space.mass.matrix[1], None)
        self._blocks: list[_SecondOrder | _FourthOrder] = []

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

    def solve(
        self, system: System, guess: np.ndarray, rtol: float, coupled: Coupled | None
    ) -> Solution:
        solution = super().solve(system, guess, rtol, coupled)
        if solution.failure and self._tightening < _SHORT:
            hint = "; with mu_bcs, multigrid may need a longer dt instead, or pc_type lu"
            return solution._replace(failure=solution.failure + hint)
        return solution

    def renew(self, system: System, scales: np.ndarray) -> None:
        self._drop_blocks()
        for field in range(system.space.fields):
            kind = _FourthOrder if (OMEGA, field) in system.space.blocks else _SecondOrder
            self._blocks.append(kind(system, scales, field, self._options))

    def preconditioner(self, system: System) -> Action:
        fixed = system.fixed[:, : self._layout.owned]
        # Over this many iterations, matrices are cheaper than sums over the quadrature points.
        for entry in system.operator:
            entry.term.main_diagonal()

        def action(flat: np.ndarray) -> np.ndarray:
            residual = flat.reshape(-1, self._count).T
            duals = system.duals(residual)
            for block in self._blocks:
                duals[block.rows] = block.apply(duals[block.rows], self._mass)
            np.copyto(duals, residual, where=fixed)
            return duals.T.ravel()

        return action

    def destroy(self) -> None:
        self._drop_blocks()
        self._mass.destroy()
        super().destroy()

    def _drop_blocks(self) -> None:
        while self._blocks:
            for scalar in self._blocks.pop().scalars:
                scalar.destroy()
