"""Degrees of freedom across ranks.

Arrays have one row for each field and one column for each local dof, ghosts included. A *field*
has the owner's value on its ghosts. A *dual* holds what this rank's cells add to an assembled
vector, and matrices are kept in the same way, so applying one needs no communication.
"""

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc
from scipy import sparse

from fem_eop._parallel import lasting_copy
from fem_eop.native import arrays
from fem_eop.native.library import load


class Layout:
    """The owned and the ghost dofs of a scalar space."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.comm = lasting_copy(space.mesh.comm)
        load(self.comm, arrays.SOURCE)
        self._map = space.dofmap.index_map
        self.owned: int = self._map.size_local
        self.size: int = self.owned + self._map.num_ghosts
        self.total: int = self._map.size_global
        self._buffers: dict[int, la.Vector] = {}

    def share(self, owned: np.ndarray) -> np.ndarray:
        """The fields that have these owned values."""
        if self.comm.size == 1:
            return owned
        result, lent = np.empty((len(owned), self.size)), self._lent
        vector, values = self._buffer(len(owned))
        result[:, : self.owned] = owned
        _copy_at(lent, owned, values)
        vector.scatter_forward()
        result[:, self.owned :] = values[:, self.owned :]
        return result

    def gather(self, dual: np.ndarray, in_place: bool = False) -> np.ndarray:
        """The owned entries of assembled duals. With `in_place`, they may be a view of `dual`."""
        if self.comm.size == 1:
            return dual
        lent, (vector, values) = self._lent, self._buffer(len(dual))
        values[:, self.owned :] = dual[:, self.owned :]
        _copy_at(lent, dual, values)
        vector.scatter_reverse(la.InsertMode.add)
        result = (
            dual[:, : self.owned] if in_place else np.array(dual[:, : self.owned], float, order="C")
        )
        _copy_at(lent, values, result)
        return result

    def assemble(self, dual: np.ndarray) -> np.ndarray:
        """One dual or several, added up over the ranks, ghosts included."""
        return self.share(self.gather(np.atleast_2d(dual))).reshape(dual.shape)

    def spread(self, assembled: np.ndarray) -> np.ndarray:
        """Duals that `assemble` makes these of."""
        return assembled * (np.arange(self.size) < self.owned)

    def sum(self, values: Sequence[float] | np.ndarray) -> np.ndarray:
        """Sums over the ranks, in one reduction."""
        return self._reduce(values, MPI.SUM)

    def norms(self, *arrays: np.ndarray) -> list[float]:
        """The Euclidean norms of arrays of owned values, in one reduction."""
        return np.sqrt(self.sum([np.vdot(array, array) for array in arrays])).tolist()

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
        pattern = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType))
        mine = PETSc.Mat().createAIJ(
            local.shape, bsize=block, csr=(*pattern, local.data), comm=PETSc.COMM_SELF
        )
        if self.comm.size == 1:
            return mine
        comm = self.comm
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

    @cached_property
    def _lent(self) -> np.ndarray:
        """The owned dofs that are ghosts elsewhere. Only these pass through the buffers."""
        vector, values = self._buffer(1)
        values[:] = np.arange(self.size) >= self.owned
        vector.scatter_reverse(la.InsertMode.add)
        return np.flatnonzero(values[0, : self.owned])

    def _buffer(self, rows: int) -> tuple[la.Vector, np.ndarray]:
        if rows not in self._buffers:
            self._buffers[rows] = la.vector(self._map, rows)
        vector = self._buffers[rows]
        return vector, vector.array.reshape(-1, rows).T


def _copy_at(places: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    """Row by row, which NumPy does several times faster."""
    for to, row in zip(target, source, strict=True):
        to[places] = row[places]
