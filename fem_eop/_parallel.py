"""Errors, warnings and results that all ranks share."""

import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path

from mpi4py import MPI

_LASTING: list[MPI.Comm] = []


def lasting_copy(comm: MPI.Comm) -> MPI.Comm:
    """One communicator for all meshes on the same ranks, which outlives each of them.

    PETSc's objects live on it: petsc4py frees a dropped one only when its communicator is next
    cleaned up, which on a mesh's own would be never. So do mpi4py's lower-case collectives: they
    leave a lock on a communicator, and deadlock if an exception on its way up then drops the mesh.
    """
    for known in _LASTING:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _LASTING.append(comm.Dup())
    return _LASTING[-1]


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    comm = lasting_copy(comm)
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(failure if comm.rank == first else None, root=first)
        raise failure if failure is not None and comm.rank == first else shared


def on_root[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give its result or its error to every rank."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = action()
    return lasting_copy(comm).bcast(result, root=0)


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether `condition` holds on any rank."""
    return lasting_copy(comm).allreduce(bool(condition), op=MPI.LOR)


def installed_memory(comm: MPI.Comm) -> int:
    """The bytes of all machines that the ranks run on."""
    own = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return sum(dict(lasting_copy(comm).allgather((MPI.Get_processor_name(), own))).values())


def warn(comm: MPI.Comm, message: str, category: type[Warning] = UserWarning) -> None:
    """Warn on all ranks, since a filter may raise, but show it on the first alone."""
    with redirect_stderr(sys.stderr if comm.rank == 0 else io.StringIO()):
        warn_here(message, category)


def warn_here(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn on this rank, from the first caller outside the package."""
    warnings.warn(message, category, 2, skip_file_prefixes=(str(Path(__file__).parent),))
