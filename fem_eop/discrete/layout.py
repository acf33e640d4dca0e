"""Degrees of freedom across ranks.

Arrays have one row for each field and one column for each local dof, ghosts included. A *field*
has the owner's value on its ghosts. A *dual* holds what this rank's cells add to an assembled
vector, and matrices are kept in the same way, so applying one needs no communication.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc
from scipy import sparse

# From so many dofs on, memory is saved at a small cost in time.
LARGE = 200_000

_PETSC_COMMS: list[MPI.Comm] = []


def _lasting_copy(comm: MPI.Comm) -> MPI.Comm:
    """One communicator for all meshes on the same ranks.

    petsc4py frees a dropped object only when its communicator is next cleaned up. On a mesh's own
    that would be never, and a sweep over meshes would use up those that MPI has.
    """
    for known in _PETSC_COMMS:
        if known.Compare(comm) == MPI.CONGRUENT:
            return known
    _PETSC_COMMS.append(comm.Dup())
    return _PETSC_COMMS[-1]


class Layout:
    """The owned and the ghost dofs of a scalar space. PETSc's objects live on `petsc_comm`."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.comm: MPI.Comm = space.mesh.comm
        self.petsc_comm = _lasting_copy(self.comm)
        self._map = space.dofmap.index_map
        self.owned: int = self._map.size_local
        self.size: int = self.owned + self._map.num_ghosts
        self.total: int = self._map.size_global
        self._buffers: dict[int, la.Vector] = {}

    def share(self, owned: np.ndarray) -> np.ndarray:
        """The fields that have these owned values."""
        if self.comm.size == 1:
            return owned
        vector, values = self._buffer(len(owned))
        values[:, : self.owned] = owned
        vector.scatter_forward()
        return values.copy()

    def gather(self, dual: np.ndarray) -> np.ndarray:
        """The owned entries of assembled duals."""
        if self.comm.size == 1:
            return dual
        vector, values = self._buffer(len(dual))
        values[:] = dual
        vector.scatter_reverse(la.InsertMode.add)
        return values[:, : self.owned].copy()

    def assemble(self, dual: np.ndarray) -> np.ndarray:
        """One dual or several, added up over the ranks, ghosts included."""
        return self.share(self.gather(np.atleast_2d(dual))).reshape(dual.shape)

    def sum(self, values: Sequence[float] | np.ndarray) -> np.ndarray:
        """Sums over the ranks, in one reduction."""
        return self._reduce(values, MPI.SUM)

    def max(self, values: Sequence[float] | np.ndarray) -> np.ndarray:
        """Maxima over the ranks, in one reduction."""
        return self._reduce(values, MPI.MAX)

    def to_petsc(self, local: sparse.sparray, block: int = 1) -> PETSc.Mat:
        """The sum of the ranks' matrices, which have `block` interleaved unknowns at each dof."""
        numbers = self._map.local_to_global(np.arange(self.size, dtype=np.int32))
        return self.summed(local, block, numbers, self.owned)

    def summed(
        self, local: sparse.sparray, block: int, numbers: np.ndarray, owned: int
    ) -> PETSc.Mat:
        """The same on some of the dofs, with global `numbers` of their own. So many are `owned`."""
        local = sparse.csr_array(local)
        local.sum_duplicates()
        arrays = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType))
        mine = PETSc.Mat().createAIJ(
            local.shape, bsize=block, csr=(*arrays, local.data), comm=PETSc.COMM_SELF
        )
        if self.comm.size == 1:
            return mine
        comm = self.petsc_comm
        numbering = PETSc.LGMap().create(numbers.astype(PETSc.IntType), block, comm=comm)
        sizes = (block * owned, block * self.comm.allreduce(owned))
        unassembled = PETSc.Mat().createIS((sizes, sizes), block, numbering, numbering, comm)
        unassembled.setISLocalMat(mine)
        unassembled.assemble()
        matrix = unassembled.convert("aij", PETSc.Mat())
        for temporary in (unassembled, numbering, mine):
            temporary.destroy()
        return matrix

    def _reduce(self, values: Sequence[float] | np.ndarray, operation: MPI.Op) -> np.ndarray:
        result = np.array(values, dtype=float)
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, result, op=operation)
        return result

    def _buffer(self, rows: int) -> tuple[la.Vector, np.ndarray]:
        if rows not in self._buffers:
            self._buffers[rows] = la.vector(self._map, rows)
        vector = self._buffers[rows]
        return vector, vector.array.reshape(-1, rows).T
