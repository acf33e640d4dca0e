"""The fast path for boxes of spectral elements.

Their mass matrix is diagonal, or with a weight it is inverted axis by axis. So the system condenses
to y of φ alone, on which GMRES works. It is preconditioned by the same system with mean
coefficients, which the axes' eigenvectors diagonalise.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fem_eop.discrete.blocks import DEPENDENT, EQUILIBRIUM, MU, NU, OMEGA, PHI, Role
from fem_eop.discrete.space import Space
from fem_eop.discrete.system import Pull, System, condense
from fem_eop.flow.derivative import VALUE
from fem_eop.solvers.coupled import Coupled, Iteration
from fem_eop.solvers.eigenbasis import Eigenbasis, eigenbasis
from fem_eop.solvers.grid import find_grid
from fem_eop.solvers.krylov import Krylov, Options, Solution
from fem_eop.solvers.scales import balancing_scales

# By how much the preconditioned residual may understate the error: unheeded, and at most.
_HARMLESS_UNDERSTATEMENT, _MOST_UNDERSTATEMENT = 10, 1e3
_STRIDE = 7


class BoxSolver:
    """Serves systems that condense and have no Dirichlet conditions, on one rank."""

    @classmethod
    def offer(cls, space: Space, options: Options) -> Callable[[], "BoxSolver"] | None:
        """What builds this solver, if it supports the flow."""
        condenses = set(space.blocks.roles) <= {PHI, *DEPENDENT}
        grid = find_grid(space) if condenses and not any(space.problem.has_dirichlet) else None
        basis = eigenbasis(space, grid) if grid else None
        return partial(cls, space, options, basis) if basis else None

    def __init__(self, space: Space, options: Options, basis: Eigenbasis) -> None:
        self._space, self._basis = space, basis
        if not space.mass.is_diagonal:
            space.mass_inverse = basis.solve_mass
        self.guessed_rows = [*space.unknowns.rows(PHI), *space.unknowns.rows(EQUILIBRIUM)]
        self._eigenvalues, self._laplacian = basis.eigenvalues, basis.laplacian
        self._samples = self._laplacian.max() * np.geomspace(1e-6, 1, 13)
        # The operator comes preconditioned, so that its residual measures the error in y.
        defaults = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 300}
        defaults["ksp_gmres_restart"] = 60
        self.krylov = Krylov(
            space.layout.petsc_comm, space.fields * space.layout.size, 1, options, defaults
        )

    def solve(
        self, system: System, guess: np.ndarray, rtol: float, coupled: Coupled | None
    ) -> Solution:
        """The unknowns."""
        space, terms = self._space, system.terms
        start = guess[space.blocks[PHI]].copy()
        symbols = [self._symbol(system, field) for field in range(space.fields)]
        units: Any = balancing_scales(system)[space.blocks[PHI]] if space.fields > 1 else 1.0
        # It cannot exceed the symbol, so short steps need not look at the coefficients.
        understatement = max(
            self._by_contrast(system, field)
            if symbol.max() > _HARMLESS_UNDERSTATEMENT or (field, field) in terms.feedback.by_block
            else 1.0
            for field, symbol in enumerate(symbols)
        )
        if space.fields > 1 and max(symbol.max() for symbol in symbols) > _HARMLESS_UNDERSTATEMENT:
            understatement *= self._by_coupling(system, units)
        if understatement > _MOST_UNDERSTATEMENT:
            return Solution(None, 0, "the coefficients vary or couple too much for the box solver")
        rtol = self.krylov.relative_tolerance(rtol) / max(
            1.0, understatement / _HARMLESS_UNDERSTATEMENT
        )
        inverses = [1 / symbol for symbol in symbols]
        reference = start / units
        for field in np.flatnonzero(space.problem.conserved) if not terms.outflow else ():
            # The mean is known, and at long steps rounding would swamp its equation.
            missing = system.step * terms.supply[field].sum() - start[field] @ space.volumes
            start[field] += missing / space.volume
            inverses[field].flat[0] = 0
            reference[field] -= reference[field].mean()

        def misfit(flat: np.ndarray, pull: Pull = None, with_load: bool = False) -> np.ndarray:
            rows = system.condensed(units * flat.reshape(start.shape), with_load, pull)
            return (np.array(list(map(self._basis.filtered, rows, inverses))) / units).ravel()

        flat, size = (start / units).ravel(), float(np.linalg.norm(reference))
        if coupled is None:
            solution = self.krylov.solve(misfit, misfit(flat, None, with_load=True), rtol, size)
            if solution.unknowns is None:
                return solution
            start -= units * solution.unknowns.reshape(start.shape)
            return solution._replace(unknowns=system.completed(start))

        def state(flat: np.ndarray) -> np.ndarray:
            return space.with_omega(units * flat.reshape(start.shape))[: len(space.moving)]

        iteration = Iteration(misfit, state, flat, size, balancing_scales(system))
        solution, w, pull = coupled.solve(system, iteration, guess, rtol)
        if solution.unknowns is None:
            return solution
        unknowns = system.completed(units * solution.unknowns.reshape(start.shape), pull=pull)
        return solution._replace(unknowns=space.joined(unknowns, w))

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.krylov.destroy()

    def _symbol(self, system: System, field: int) -> np.ndarray:
        """1 + sGK on each eigenvector, for one field."""
        blocks = self._space.blocks

        def block(row: Role, column: Role) -> Any:
            if (row, field) not in blocks or (column, field) not in blocks:
                return None
            value, *slopes = system.means[blocks.row(row, field), blocks.row(column, field)]
            if max(slopes) == min(slopes):
                return value + slopes[0] * self._laplacian if slopes[0] else value or None
            return sum((slopes[axis] * values for axis, values in self._eigenvalues.items()), value)

        # The mean of a concave energy says little about the patterns that it has formed.
        own = blocks.row(PHI, field)
        least = 0.5 * (min(abs(system.means[own, own, 0]), 1) or 1)
        return np.maximum(np.broadcast_to(condense(block), self._laplacian.shape), least)

    def _by_contrast(self, system: System, field: int) -> float:
        """By how much mean coefficients can understate the error where the true ones are small."""
        space, blocks, eigenvalues = self._space, self._space.blocks, self._samples

        def sizes(row: Role, column: Role, share: float = 0.0) -> np.ndarray:
            """A block's mean symbol, and that of its least coefficients but for this share."""
            at = blocks.row(row, field), blocks.row(column, field)
            value, *slopes = np.abs(system.means[at])
            local, slope = system.operator.least(*at, len(slopes), space.mass)
            nodal = np.abs(local[::_STRIDE])
            least = np.partition(nodal, rank := int(share * len(nodal)))[rank]
            return np.array([[value], [least]]) + np.outer([np.mean(slopes), slope], eigenvalues)

        # A well's curvature passes through 0 at each interface, and the gradient term bridges that.
        hessian = sizes(MU, PHI, share=0.1)
        if (OMEGA, field) in blocks:
            hessian = hessian[:1] + sizes(NU, OMEGA) * eigenvalues**2
        mean, least = self._own_sizes(system, field) + sizes(PHI, MU) * hessian
        return float(np.max(mean / least))

    def _own_sizes(self, system: System, field: int) -> np.ndarray:
        """The mean and the least symbol of 1 + sB, for a field's feedback B on itself."""
        result, row = np.ones((2, len(self._samples))), self._space.blocks.row(PHI, field)
        if entries := system.terms.feedback.by_block.get((field, field)):
            value, *slopes = np.abs(system.means[row, row])
            result[0] = value + np.mean(slopes) * self._samples
            for _, _, term, factor in entries:
                if term.test == term.trial and not term.points.region.on_boundary:
                    waves = 1 if term.test == VALUE else self._samples
                    share = 1 / len(slopes) if term.test.is_slope else 1
                    result[1] += system.step * factor * term.least * share * waves
            result[1] = np.maximum(result[1], min(value, 1) / _MOST_UNDERSTATEMENT)
        return result

    def _by_coupling(self, system: System, units: np.ndarray) -> float:
        """By how much the fields' own symbols can understate it, as with a singular mobility."""
        blocks, means = self._space.blocks, system.means
        symbols = means[..., 0] + self._samples[:, None, None] * means[..., 1:].mean(axis=2)
        whole = condense(lambda row, column: symbols[:, blocks[row], blocks[column]], np.matmul)
        own = np.maximum(whole.diagonal(axis1=1, axis2=2), 1)[..., None]
        return 1 / float(
            np.clip(np.linalg.svdvals(whole / own * (units.T / units)).min(), 1e-30, 1)
        )
