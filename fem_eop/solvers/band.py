"""The path for bounded fields that are not conserved. They move only in narrow bands.

Their μ follows node by node, which leaves a small sparse system for the entries that are free.
PETSc solves that, as the preconditioner of the whole.
"""

from collections.abc import Callable
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from fem_eop.discrete.space.blocks import MU, OMEGA, PHI
from fem_eop.discrete.space.operators import Operator
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.system import System
from fem_eop.petsc.krylov import Action, Effort, Krylov, logged
from fem_eop.petsc.options import Options
from fem_eop.solvers.mixed import MixedSolver

_INNER = {"ksp_type": "bcgs", "pc_type": "bjacobi", "ksp_max_it": 300}
_INNER_RTOL = 1e-3
# A mobility counts as at least this share of its greatest.
_LEAST_EASE = 1e-8
# An entry is free if more than this share of it lies along the face.
_FREE = 1e-10


class Band(MixedSolver):
    """Builds its small system anew for each face."""

    path, renewal_cost = "band", 0

    @classmethod
    def offer(cls, space: Space, options: Options) -> Callable[[], "Band"] | str:
        """What builds this solver for a bounded flow, or why it cannot serve."""
        if any(space.problem.conserved) or space.blocks.fields(OMEGA):
            return "a field is conserved, or has Δφ in the energy"
        return partial(cls, space, options)

    def __init__(self, space: Space, options: Options) -> None:
        super().__init__(space, options, {"pc_type": "python", "ksp_max_it": 30})
        self._space, self._options = space, options.inner("band_")
        self._inner: Krylov | None = None
        # Each step's matrices serve all of its faces.
        self._known: WeakKeyDictionary[Operator, tuple] = WeakKeyDictionary()

    def __str__(self) -> str:
        return "band, which solves for the nodes that no bound holds"

    @logged("EopBand")
    def renew(self, system: System, scales: np.ndarray) -> None:
        layout, face = self._layout, system.boundary.face
        assert face is not None
        if system.couplings not in self._known:
            self._known.clear()
            self._known[system.couplings] = _matrices(system)
        self._ease, self._first, self._hessian = self._known[system.couplings]
        along = np.array([1 - face.matrix[k, k] for k in range(self._space.fields)])
        is_free = (along > _FREE) & ~system.boundary.phi.fixed
        self._is_free, places = is_free[:, : layout.owned], np.flatnonzero(is_free)

        matrix = (
            self._hessian[places]
            + sparse.diags_array(1 / self._ease.ravel()[places]) @ self._first[places]
        )
        matrix = matrix[:, places]
        if len(face.normals):
            nodes = np.nonzero(is_free)[1]
            rows = np.arange(len(places))
            across = sum(
                (unit := sparse.csr_array((x[is_free], (rows, nodes)), (len(rows), layout.size)))
                @ unit.T
                for x in face.normals
            )
            along = sparse.eye_array(len(places)) - across
            own = sparse.diags_array(layout.spread(system.resistance)[is_free])
            matrix = along @ matrix @ along + across @ own

        count = int(self._is_free.sum())
        numbers = np.zeros(self._is_free.shape)
        numbers[self._is_free] = np.arange(count) + sum(
            layout.comm.allgather(count)[: layout.comm.rank]
        )
        matrix = layout.summed(matrix, 1, layout.share(numbers)[is_free], count)
        self._drop_inner()
        self._inner = Krylov(layout.comm, count, 1, self._options, _INNER)
        self._inner.take(matrix)

    def preconditioner(self, system: System) -> Action:
        return partial(self._inverse, system)

    def destroy(self) -> None:
        self._drop_inner()
        super().destroy()

    def _inverse(self, system: System, flat: np.ndarray) -> np.ndarray:
        space, face, owned = self._space, system.boundary.face, self._layout.owned
        assert face is not None and self._inner is not None
        residual, ease = self._rows(flat), self._ease[:, :owned]
        duals = system.duals(residual) * self._scales
        first, second = duals[space.blocks[PHI]], duals[space.blocks[MU]]

        def times(matrix: sparse.csr_array, y: np.ndarray) -> np.ndarray:
            shared = self._layout.share(y)
            return self._layout.gather((matrix @ shared.ravel()).reshape(shared.shape))

        fixed = system.fixed[space.blocks[PHI], :owned]
        y = -face.across(second) / system.resistance[:, :owned]
        y = np.where(fixed, (residual * self._scales)[space.blocks[PHI]], y)
        load = (first - times(self._first, y)) / ease - second - times(self._hessian, y)
        effort = Effort(self._inner.relative_tolerance(_INNER_RTOL))
        found = self._inner.solve(None, face.along(load)[self._is_free], effort).unknowns
        y[self._is_free] += np.nan if found is None else found

        by_rate = (first - times(self._first, y)) / ease
        by_energy = second + times(self._hessian, y)
        dual = np.where(fixed, by_rate, by_energy + face.across(by_rate - by_energy))
        result = space.blocks.stack({PHI: y, MU: space.rough_solve_mass(dual)}) / self._scales
        return np.where(system.fixed[:, :owned], residual, result).T.ravel()

    def _drop_inner(self) -> None:
        if self._inner:
            self._inner.destroy()
        self._inner = None


def _matrices(system: System) -> tuple[np.ndarray, sparse.csr_array, sparse.csr_array]:
    """sG over M at each node, then M + s(A + B), and K. The matrices have field after field."""
    space, terms = system.space, system.terms
    fields, rows = range(space.fields), space.state.rows(PHI)
    duals = terms.mobility.main_diagonal((space.fields, space.layout.size))
    ease = terms.step * space.layout.assemble(duals) / space.mass_diagonal
    greatest = space.layout.max(ease.max(axis=1, initial=0))[:, None]
    ease = np.maximum(ease, _LEAST_EASE * np.where(greatest > 0, greatest, greatest.max() or 1))

    def matrix(operator: Operator) -> sparse.csr_array:
        empty = sparse.csr_array((space.layout.size,) * 2)
        blocks = [[operator.block(a, b) for b in fields] for a in fields]
        return sparse.block_array(
            [[empty if x is None else x for x in row] for row in blocks], format="csr"
        )

    first = space.field_mass + terms.outflow.scaled(terms.step)
    return ease, matrix(first), matrix(terms.stiffness.part(rows, rows))
