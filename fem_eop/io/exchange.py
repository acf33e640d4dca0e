"""Moving rows of arrays between ranks, so that none needs to hold them all."""

import math

from mpi4py import MPI

import numpy as np


def row_starts(comm: MPI.Comm, count: int) -> np.ndarray:
    """Where each rank's `count` rows start when all are put end to end, and then the total."""
    return np.cumsum([0, *comm.allgather(int(count))])


def sums(groups: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` groups, the sum of its rows on this rank."""
    return np.stack([np.bincount(groups, each, count) for each in rows.T], axis=1, dtype=float)


def bounds(points: np.ndarray) -> np.ndarray:
    """The lower and the upper corner around them."""
    return np.array([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])


def whole_bounds(comm: MPI.Comm, points: np.ndarray) -> np.ndarray:
    """The same for the points of all ranks."""
    corners = np.array(comm.allgather(bounds(points)))
    return np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)])


def compact(indices: np.ndarray, count: int) -> np.ndarray:
    """Indices below `count`, in 32 bits if they fit."""
    return indices.astype(np.int32 if count < 2**31 else np.int64, copy=False)


class Route:
    """Sends row i to rank `destinations[i]`, and brings answers back."""

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self._comm = comm
        self._order = compact(np.argsort(destinations, kind="stable"), len(destinations))
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that arrive here, in the order of their senders' ranks."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Given an answer to each row that arrived, the answer to each row that was sent."""
        returned = self._exchange(answers, self._received, self._sent)
        ordered = np.empty_like(returned)
        ordered[self._order] = returned
        return ordered

    def _exchange(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return rows
        width = math.prod(rows.shape[1:])
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows), sent * width], [arrived, received * width]
        )
        return arrived


def fetch(comm: MPI.Comm, held: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`whole[wanted]`, where `whole` is what the ranks hold, end to end."""
    if comm.size == 1:
        return held[wanted]
    starts = row_starts(comm, len(held))
    distinct, repeats = np.unique(wanted.ravel(), return_inverse=True)
    route = Route(comm, np.searchsorted(starts, distinct, side="right") - 1)
    rows = route.reply(held[route.send(distinct) - starts[comm.rank]])
    return rows[repeats.reshape(wanted.shape)]


def find(comm: MPI.Comm, held: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The position of each wanted integer among those that the ranks hold, or -1."""
    to_directory = Route(comm, held % comm.size)
    keys = to_directory.send(held)
    positions = to_directory.send(row_starts(comm, len(held))[comm.rank] + np.arange(len(held)))
    questions = Route(comm, wanted % comm.size)
    asked = questions.send(wanted)
    answers = np.full(len(asked), -1)
    if len(keys):
        order = np.argsort(keys)
        nearest = order[np.searchsorted(keys, asked, sorter=order).clip(max=len(keys) - 1)]
        answers = np.where(keys[nearest] == asked, positions[nearest], -1)
    return questions.reply(answers)
