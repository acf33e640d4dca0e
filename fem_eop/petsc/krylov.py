"""A PETSc Krylov solver on NumPy arrays, with the user's options."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

type Action = Callable[[np.ndarray], np.ndarray]

_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if isinstance(v, int)}
_serial_numbers = itertools.count()


class Solution(NamedTuple):
    """The unknowns, or None with the reason in `failure`."""

    unknowns: np.ndarray | None
    iterations: int
    failure: str = ""


def _was_read(name: str) -> bool:
    """Older versions of petsc4py cannot tell."""
    database = PETSc.Options()
    return not hasattr(database, "used") or database.used(name)


class Options:
    """The user's PETSc options. They are in the global database only while they are needed."""

    def __init__(self, given: Mapping[str, Any] | None, prefix: str | None) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError(f"petsc_options must be a dict, not {type(given).__name__}.")
        if not isinstance(prefix, str | None):
            raise TypeError(f"petsc_options_prefix must be a str, not {type(prefix).__name__}.")
        self.prefix = prefix or f"fem_eop_{next(_serial_numbers)}_"
        self._given = {str(name).lstrip("-"): value for name, value in (given or {}).items()}
        database = PETSc.Options().getAll().items()
        self._outer = {
            k.removeprefix(self.prefix): v for k, v in database if k.startswith(self.prefix)
        }
        self.named = self._outer | self._given
        self.unused = set(self._given)

    @contextmanager
    def applied(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Set the options, with `defaults` for those that the user has not named."""
        values = {k: v for k, v in defaults.items() if k not in self.named} | self._given
        database = PETSc.Options(self.prefix)
        try:
            for name, value in values.items():
                database[name] = value
            yield
        finally:
            self.unused -= {name for name in self.unused if _was_read(self.prefix + name)}
            for name in values:
                del database[name]
                if name in self._outer:
                    database[name] = self._outer[name]


class Shell:
    """The context of a Python Mat or PC. It has an action only during a solve.

    PETSc's references are hidden from Python's collector, so a lasting one would be a leak.
    """

    action: Action | None = None

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.action is not None
        y.array_w[:] = self.action(x.array_r)

    apply = mult


class Krylov:
    """A KSP whose operator is a function. `defaults` are PETSc options."""

    def __init__(
        self, comm: MPI.Comm, size: int, block: int, options: Options, defaults: Mapping[str, Any]
    ) -> None:
        self._options, self._defaults = options, defaults
        self._operator, self._preconditioner = Shell(), Shell()
        sizes = (size, comm.allreduce(size))
        self.shell = PETSc.Mat().create(comm)
        self.shell.setSizes((sizes, sizes), bsize=block)
        self.shell.setType("python")
        self.shell.setPythonContext(self._operator)
        self.shell.setUp()
        self._vectors: tuple[PETSc.Vec, ...] = ()
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(options.prefix)
        self.ksp.setOperators(self.shell)
        # No units are assumed, but below this the squares in a norm underflow.
        self.ksp.setTolerances(atol=1e-140)
        try:
            with options.applied(defaults):
                self.ksp.setFromOptions()
        except PETSc.Error as error:
            self.destroy()
            raise ValueError(f"PETSc refuses petsc_options={options.named}: {error}") from None
        if self.ksp.getPC().getType() == "python":
            self.ksp.getPC().setPythonContext(self._preconditioner)
        self._rtol, self._atol, _, self.most = self.ksp.getTolerances()

    @contextmanager
    def limited(self, iterations: int) -> Iterator[None]:
        """Give up after so many iterations, unless the user has set the limit."""
        most = self.most
        if "ksp_max_it" not in self._options.named:
            self.most = min(most, iterations)
        try:
            yield
        finally:
            self.most = most

    def relative_tolerance(self, default: float) -> float:
        """The user's `ksp_rtol` if there is one."""
        return self._rtol if "ksp_rtol" in self._options.named else default

    def solve(
        self,
        operator: Action,
        residual: np.ndarray,
        rtol: float,
        reference: float,
        preconditioner: Action | None = None,
    ) -> Solution:
        """A guess's correction. `rtol` refers to the larger of `residual` and `reference`."""
        self.ksp.setTolerances(rtol=rtol, atol=max(self._atol, rtol * reference), max_it=self.most)
        solution, load = self._loaded(residual)
        solution.zeroEntries()
        self._operator.action, self._preconditioner.action = operator, preconditioner
        try:
            with self._options.applied(self._defaults):
                self.ksp.solve(load, solution)
        finally:
            self._operator.action = self._preconditioner.action = None
        reason, iterations = self.ksp.getConvergedReason(), self.ksp.getIterationNumber()
        if reason < 0:
            return Solution(None, iterations, f"{_REASONS[reason]} after {iterations} iterations")
        return Solution(solution.array_r.copy(), iterations)

    def precondition(self, residual: np.ndarray, action: Action | None) -> np.ndarray:
        """One application of the preconditioner, for another iteration's use."""
        if action is not None and self.ksp.getPC().getType() == "python":
            return action(residual)
        solution, load = self._loaded(residual)
        with self._options.applied(self._defaults):
            self.ksp.getPC().apply(load, solution)
        return solution.array_r.copy()

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in (self.ksp, self.shell, *self._vectors):
            item.destroy()

    def _loaded(self, residual: np.ndarray) -> tuple[PETSc.Vec, ...]:
        """The solution's vector and the load's. A box may never need them."""
        self._vectors = self._vectors or self.shell.createVecs()
        self._vectors[1].array_w[:] = residual
        return self._vectors
