"""Preconditioners for one field's unknowns, from multigrid cycles on matrices like M + aS."""

from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_eop._parallel import anywhere
from fem_eop.discrete.space.blocks import MU, NU, OMEGA, PHI
from fem_eop.discrete.space.operators import Entry, Operator
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.system import System
from fem_eop.flow.derivative import VALUE
from fem_eop.petsc.krylov import Krylov, preconditioner
from fem_eop.petsc.options import Options

ROLES = (PHI, OMEGA, MU, NU)
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 500,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_LEAST_CAPACITY = 1e-8


def cycle_for(space: Space, matrix: PETSc.Mat, options: Options, **others: Any) -> Krylov:
    """Its `precondition` is one multigrid cycle for a positive matrix."""
    # Only in 3D does fast coarsening save more than the iterations that it adds.
    others["pc_gamg_aggressive_coarsening"] = int(space.bulk.mesh.topology.dim == 3)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return preconditioner(space.layout.comm, matrix, options.inner("cycle_"), _GAMG | others)


def _without(dofs: np.ndarray, matrix: sparse.sparray) -> sparse.sparray:
    """`matrix` with zeros in the rows and columns that `dofs` marks."""
    if not dofs.any():
        return matrix
    kept = sparse.diags_array(1.0 * ~dofs)
    return kept @ matrix @ kept


def _times(space: Space, local: sparse.sparray, owned: np.ndarray) -> np.ndarray:
    layout = space.layout
    return layout.gather((local @ layout.share(owned[None])[0])[None])[0]


class _SecondOrder:
    """PRESB (Axelsson and others): [[M, B], [−C, M + B + C]] in place of [[M, B], [−C, M]].

    Its inverse takes one solve with M + B and one with M + C. Under Dirichlet conditions, B acts on
    the free dofs of μ, C on those of φ, and M on those that are free in both. The solve that has
    the conditions should come first, so where only μ has a value the two change roles.

    A capacity or a sink makes the first M into ρ²M, and ρM then stands beside B and C.
    """

    def __init__(self, system: System, scales: np.ndarray, field: int, options: Options) -> None:
        self._space = space = system.space
        self.rows = [space.blocks.row(role, field) for role in (PHI, MU)]
        phi_fixed, mu_fixed = _fixed(system, field)
        self._shared = ~(phi_fixed | mu_fixed)[: space.layout.owned]
        self._is_mirrored = anywhere(space.layout.comm, np.any(mu_fixed & ~phi_fixed))
        unit = float(scales[self.rows[1], 0] / scales[self.rows[0], 0])
        mass = _without(phi_fixed | mu_fixed, space.mass.matrix[1])
        self.cycles, self._rho = [], np.ones(1)
        if (field, field) in system.terms.feedback.by_block:
            local = Operator(e for e in _own_feedback(system, field) if e.term.test == VALUE)
            duals = space.layout.assemble(local.main_diagonal((1, space.layout.size))[0])
            rho = np.sqrt(
                np.maximum(1 + system.step * duals / space.mass_diagonal, _LEAST_CAPACITY)
            )
            self._rho, half = rho[: space.layout.owned], sparse.diags_array(np.sqrt(rho))
            mass = half @ mass @ half
        terms = system.terms
        for block, factor, fixed in (
            (terms.mobility.block(field, field), system.step * unit, mu_fixed),
            (_own_hessian(system, field).block(0, 0), 1 / unit, phi_fixed),
        ):
            local = mass if block is None else mass + factor * _without(fixed, block)
            if fixed.any():
                local = local + sparse.diags_array(fixed * space.mass_diagonal)
            self.cycles.append(cycle_for(space, space.layout.to_petsc(local), options))

    def apply(self, duals: np.ndarray) -> np.ndarray:
        half, mass = self._shared * np.sqrt(self._rho), partial(_times_mass, self._space)

        def presb(first: np.ndarray, second: np.ndarray, rho: Any, b: Krylov, c: Krylov) -> Any:
            difference = c.precondition(self._shared * first / rho - second)
            last = b.precondition(first - rho * half * mass(half * difference))
            return np.array([difference + self._shared * last / rho, last])

        if not self._is_mirrored:
            return presb(duals[0], duals[1], self._rho, *self.cycles)
        mu, opposite = presb(duals[1], -duals[0], 1 / self._rho, *reversed(self.cycles))
        return np.array([-opposite, mu])


class _Diffusing:
    """Eliminates μ from [[M + E, B], [−C, M]], where E is the diffusion that a flux brings.

    One of B and C has no gradients, so BM⁻¹C is about its mean times the other.
    """

    def __init__(self, system: System, scales: np.ndarray, field: int, options: Options) -> None:
        self._space = space = system.space
        terms = system.terms
        self.rows = phi, mu = [space.blocks.row(role, field) for role in (PHI, MU)]
        fixed = _fixed(system, field)
        unit = float(scales[mu, 0] / scales[phi, 0])
        b = terms.mobility.part([field], [field]).scaled(system.step * unit)
        c = _own_hessian(system, field).scaled(1 / unit)
        b_mean, c_mean = system.means[phi, mu, 0] * unit, max(-system.means[mu, phi, 0] / unit, 0)
        parts = Operator([Entry(0, 0, space.mass)]) + c.scaled(b_mean)
        parts += _own_feedback(system, field).scaled(system.step)
        parts += b.scaled(c_mean) if space.problem.conserved[field] else Operator()
        held = sparse.diags_array(fixed[0] * space.mass_diagonal)
        schur = space.layout.to_petsc(_without(fixed[0], parts.block(0, 0)) + held)
        self.cycles = [cycle_for(space, schur, options)]
        self._b, self._c = (
            partial(_times, space, x.block(0, 0) if x else 0 * held) for x in (b, c)
        )
        self._free = ~fixed[0, : space.layout.owned]
        # Where φ is held, its own equation gives μ.
        diagonal = space.layout.assemble(b.main_diagonal((1, space.layout.size)))[0]
        self._at_walls = ~self._free / np.where(diagonal > 0, diagonal, np.inf)[: len(self._free)]

    def apply(self, duals: np.ndarray) -> np.ndarray:
        (schur,), b, c = self.cycles, self._b, self._c
        mu = self._space.rough_solve_mass(duals[1], self._free)
        y = schur.precondition(self._free * (duals[0] - b(mu)))
        mu += self._space.rough_solve_mass(c(y), self._free)
        return np.array([y, mu + self._at_walls * (duals[0] - b(mu))])


def _fixed(system: System, field: int) -> np.ndarray:
    """Where a field's φ and its μ are held."""
    fixed = system.fixed[[system.space.blocks.row(role, field) for role in (PHI, MU)]]
    if face := system.boundary.face:
        fixed[0] |= face.held[field]
    return fixed


def _own_hessian(system: System, field: int) -> Operator:
    """The convex part of a field's own block. If constraints tie it, that is its group's mean."""
    space, hessian = system.space, system.terms.hessian
    group = next((each for each in space.problem.tied if field in each), None)
    rows = [space.state.row(PHI, k) for k in group or [field]]
    weights = system.blend[np.ix_(group, group)] if group else np.ones((1, 1))
    return Operator(
        Entry(0, 0, term, factor * weights[row, column])
        for row, column, term, factor in hessian.part(rows, rows).convex()
        # A bound lets an energy be concave.
        if not (system.boundary.face and term.test == VALUE)
        or (row == column and not (term.is_uniform and term.h < 0))
    )


def _own_feedback(system: System, field: int) -> Operator:
    """The symmetric terms by which a field acts on itself, with no negative diffusion."""
    entries = [
        e for e in system.terms.feedback.part([field], [field]) if e.term.test == e.term.trial
    ]
    return Operator(
        e if e.term.test == VALUE else e._replace(term=e.term.clipped()) for e in entries
    )


def block_kind(system: System, field: int) -> type:
    """The class that serves a field."""
    blocks = system.space.blocks
    if (OMEGA, field) in blocks:
        return _FourthOrder
    phi, mu = blocks.row(PHI, field), blocks.row(MU, field)
    e, b, c = (system.means[at][1:].any() for at in ((phi, phi), (phi, mu), (mu, phi)))
    return _Diffusing if e and not ((b and c) or system.boundary.mu.fields[field]) else _SecondOrder


def _times_mass(space: Space, owned: np.ndarray) -> np.ndarray:
    return _times(space, space.mass.matrix[1], owned)


class _FourthOrder:
    """With mean coefficients the four equations are C₀⊗M + C₁⊗S, for two 4×4 matrices.

    The eigenvectors of C₀⁻¹C₁ uncouple them into M + aS with complex a. Each is inverted by
    cycles on P = M + |a|S: the line through the exact values for P = M and for P = |a|S.
    """

    def __init__(self, system: System, scales: np.ndarray, field: int, options: Options) -> None:
        self._space = space = system.space
        self.rows = rows = [space.blocks.row(role, field) for role in ROLES]
        means = system.means[np.ix_(rows, rows)] * (scales[rows].T / scales[rows])[..., None]
        values, slopes = means[..., 0], means[..., 1:].mean(axis=2)
        shifts, vectors = np.linalg.eig(np.linalg.solve(values, slopes))
        shifts[np.abs(shifts) < 1e-12 * np.abs(shifts).max()] = 0
        # Of a conjugate pair only one need be solved.
        kept = np.flatnonzero(shifts.imag >= 0)
        self._shifts = shifts[kept]
        self._forward = np.linalg.pinv(values @ vectors)[kept]
        self._back = vectors[:, kept] * np.where(self._shifts.imag > 0, 2, 1)
        mass, stiffness = space.mass.matrix[1], space.stiffness.matrix[1]
        sizes = [abs(shift) for shift in self._shifts if shift != 0]
        self.cycles = [
            cycle_for(space, space.layout.to_petsc(mass + size * stiffness), options)
            for size in sizes
        ]

    def apply(self, duals: np.ndarray) -> np.ndarray:
        cycles, parts = iter(self.cycles), []
        for shift, load in zip(self._shifts, self._forward @ duals, strict=True):
            if shift == 0:
                parts.append(self._space.rough_solve_mass(load.real))
            elif shift.imag == 0 and shift.real > 0:
                parts.append(next(cycles).precondition(load.real))
            else:
                cycle, turn = next(cycles), abs(shift) / shift
                first = cycle.precondition(load.real) + 1j * cycle.precondition(load.imag)
                real, imaginary = (
                    cycle.precondition(_times_mass(self._space, v))
                    for v in (first.real, first.imag)
                )
                parts.append(turn * first + (1 - turn) * (real + 1j * imaginary))
        return (self._back @ np.array(parts)).real
