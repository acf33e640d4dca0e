"""Arrays on a grid that is cut into slabs, one for each rank, whichever rank owns the dofs."""

from math import prod

from mpi4py import MPI

import numpy as np

from fem_eop._parallel import anywhere
from fem_eop.native.arrays import gathered


def cuts(size: int, comm: MPI.Comm) -> np.ndarray:
    """Where each rank's share of an axis begins, and where the last ends. The first has some."""
    return -(-size * np.arange(comm.size + 1) // comm.size)


def share_of(size: int, comm: MPI.Comm) -> slice:
    """This rank's share of an axis."""
    return slice(*cuts(size, comm)[comm.rank : comm.rank + 2].tolist())


class Slabs:
    """Moves values between the owned dofs and this rank's slab, which is flat.

    Attributes:
        shape: That of the slab.
        is_filled: Whether there is one dof at each place of the grid.
    """

    def __init__(
        self, comm: MPI.Comm, places: np.ndarray, shape: tuple[int, ...], axis: int
    ) -> None:
        """`places` has each owned dof's flat index in a grid of this `shape`, cut along `axis`."""
        self.comm, ends, inner = comm, cuts(shape[axis], comm), prod(shape[axis + 1 :])
        self.shape = (*shape[:axis], int(np.diff(ends)[comm.rank]), *shape[axis + 1 :])
        self.size = prod(self.shape)
        # Values that stay on their rank move in one pass, and the others are sent.
        stays = np.ones(len(places), bool)
        self._leaving = self._arriving = np.zeros(0, np.int32)
        if comm.size > 1:
            outer, rest = np.divmod(places, shape[axis] * inner)
            ranks = np.searchsorted(ends, rest // inner, side="right") - 1
            places = (outer * np.diff(ends)[ranks] - ends[ranks]) * inner + rest
            leaving = np.flatnonzero(~(stays := ranks == comm.rank))
            self._leaving = leaving[np.argsort(ranks[leaving], kind="stable")].astype(np.int32)
            self._sent = np.bincount(ranks[leaving], minlength=comm.size)
            self._received = np.array(comm.alltoall(self._sent.tolist()))
            self._arriving = _exchanged(
                comm, places[self._leaving], self._sent, self._received
            ).astype(np.int32)
        counts = np.bincount(np.append(places[stays], self._arriving), minlength=self.size)
        self.is_filled = not anywhere(comm, np.any(counts != 1))
        if self.is_filled:
            self._places, self._sources = (
                (places * stays).astype(np.int32),
                np.zeros(self.size, np.int32),
            )
            self._sources[places[stays]] = np.flatnonzero(stays)

    def from_dofs(self, owned: np.ndarray) -> np.ndarray:
        """The slab with the values of one row."""
        slab = gathered(owned, self._sources) if len(self._places) else np.empty(self.size)
        if self.comm.size > 1:
            slab[self._arriving] = _exchanged(
                self.comm, gathered(owned, self._leaving), self._sent, self._received
            )
        return slab

    def to_dofs(self, slab: np.ndarray) -> np.ndarray:
        """The inverse of `from_dofs`."""
        owned = gathered(slab, self._places) if self.size else np.empty(len(self._places))
        if self.comm.size > 1:
            owned[self._leaving] = _exchanged(
                self.comm, gathered(slab, self._arriving), self._received, self._sent
            )
        return owned


class Recut:
    """Takes an array from a cut along its first axis to one along its second, and back."""

    def __init__(self, comm: MPI.Comm, shape: tuple[int, ...]) -> None:
        self._comm, self._shape = comm, shape
        if comm.size > 1:
            rows, self._ends = np.diff(cuts(shape[0], comm)), cuts(shape[1], comm)
            columns, inner = np.diff(self._ends), prod(shape[2:])
            self._before = (rows[comm.rank], *shape[1:])
            self._after = (shape[0], columns[comm.rank], *shape[2:])
            self._sent = rows[comm.rank] * columns * inner
            self._received = rows * columns[comm.rank] * inner

    def forward(self, values: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return values.reshape(self._shape)
        packed = np.empty(values.size, values.dtype)
        for piece, part in self._pieces(values.reshape(self._before), packed):
            part[:] = piece
        return _exchanged(self._comm, packed, self._sent, self._received).reshape(self._after)

    def back(self, values: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return values.reshape(self._shape)
        packed = _exchanged(self._comm, values.ravel(), self._received, self._sent)
        result = np.empty(self._before, values.dtype)
        for piece, part in self._pieces(result, packed):
            piece[:] = part
        return result

    def _pieces(self, whole: np.ndarray, packed: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        pieces, start = [], 0
        for first, last, size in zip(self._ends, self._ends[1:], self._sent, strict=False):
            piece = whole[:, first:last]
            pieces.append((piece, packed[start : start + size].reshape(piece.shape)))
            start += size
        return pieces


def _exchanged(
    comm: MPI.Comm, values: np.ndarray, sent: np.ndarray, received: np.ndarray
) -> np.ndarray:
    result = np.empty(received.sum(), values.dtype)
    comm.Alltoallv([values, sent.tolist()], [result, received.tolist()])
    return result
