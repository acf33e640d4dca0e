"""A PETSc Krylov solver on NumPy arrays. Our operators and preconditioners are its shells."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_eop.petsc.options import Options

type Action = Callable[[np.ndarray], np.ndarray]

# Gives a function a line in the report of `-log_view`.
logged = PETSc.Log.EventDecorator
# The relative residual that the rounding errors of a direct solve may leave.
_DIRECT = 1e-7
_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if isinstance(v, int)}


class Solution(NamedTuple):
    """The unknowns, or None with the reason in `failure`."""

    unknowns: np.ndarray | None
    iterations: int
    failure: str = ""


class Effort(NamedTuple):
    """What is asked of a solve: a relative tolerance, and for a brief try its most iterations."""

    rtol: float
    most: int | None = None


def first_success(tries: Iterable[Solution]) -> Solution:
    """The policy for every failed solve: go on to the next way, and after the last give up."""
    spent = 0
    for solution in tries:
        spent += solution.iterations
        if solution.unknowns is not None:
            break
    return solution._replace(iterations=spent)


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
    """A KSP for so many unknowns on this rank. `defaults` are PETSc options."""

    def __init__(
        self, comm: MPI.Comm, size: int, block: int, options: Options, defaults: Mapping[str, Any]
    ) -> None:
        self._options, self._defaults, self._named = options, defaults, options.named
        self._operator, self._preconditioner = Shell(), Shell()
        self._comm, self._sizes, self._block = comm, (size, comm.allreduce(size)), block
        self._ksp: PETSc.KSP | None = None
        self._matrix: PETSc.Mat | None = None
        self._is_new = self._is_operator = False
        self._rtol, self._atol, _, self._most = self.ksp.getTolerances()

    @property
    def ksp(self) -> PETSc.KSP:
        """It is made again after `destroy`, and after a solve that was broken off."""
        if self._ksp is None:
            self._shell = PETSc.Mat().create(self._comm)
            self._shell.setSizes((self._sizes, self._sizes), bsize=self._block)
            self._shell.setType("python")
            self._shell.setPythonContext(self._operator)
            self._shell.setUp()
            ksp = PETSc.KSP().create(self._comm)
            ksp.setOptionsPrefix(self._options.prefix)
            self._set_operators(ksp)
            # No units are assumed, but below this the squares in a norm underflow.
            ksp.setTolerances(atol=1e-140)
            try:
                with self._options.applied(self._defaults):
                    ksp.setFromOptions()
            except PETSc.Error as error:
                ksp.destroy()
                self._shell.destroy()
                raise self._options.refusal(error) from None
            if ksp.getPC().getType() == "python":
                ksp.getPC().setPythonContext(self._preconditioner)
            self._ksp = ksp
        return self._ksp

    def take(self, matrix: PETSc.Mat, *, is_operator: bool = True) -> None:
        """Build the preconditioner from a matrix, which is then this solver's to free."""
        if self.ksp.getPC().getType() in ("lu", "redundant"):
            # The pattern of non-zeros may have changed.
            self.ksp.getPC().reset()
        self._hold(matrix)
        self._is_operator = is_operator
        self._set_operators(self.ksp)

    def relative_tolerance(self, default: float) -> float:
        """The user's `ksp_rtol` if there is one."""
        return self._rtol if "ksp_rtol" in self._named else default

    def solve(
        self,
        operator: Action | None,
        load: np.ndarray,
        effort: Effort,
        reference: float = 0.0,
        preconditioner: Action | None = None,
    ) -> Solution:
        """From the guess 0. The tolerance refers to the larger of `load` and `reference`."""
        ksp, (rtol, most) = self.ksp, effort
        most = self._most if most is None or "ksp_max_it" in self._named else most
        ksp.setTolerances(rtol=rtol, atol=max(self._atol, rtol * reference), max_it=most)
        self._operator.action, self._preconditioner.action = operator, preconditioner
        try:
            unknowns = self._through(ksp.solve, load)
            reason, iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
            # Options such as preonly make PETSc report success without a look at the residual.
            if reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS and self._named:
                residual = load - self._through(ksp.getOperators()[0].mult, unknowns)
                misfit, size = self._norms(residual, load)
                if not misfit <= max(rtol, _DIRECT) * max(size, reference):
                    failure = f"{ksp.getType()} left a large residual: it needs an exact PC"
                    return Solution(None, iterations, failure)
        finally:
            self._operator.action = self._preconditioner.action = None
        if reason < 0:
            return Solution(None, iterations, f"{_REASONS[reason]} after {iterations} iterations")
        return Solution(unknowns, iterations)

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """One application of PETSc's preconditioner, for another iteration's use."""
        return self._through(self.ksp.getPC().apply, residual)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._discard_ksp()
        self._hold(None)

    def _norms(self, *arrays: np.ndarray) -> np.ndarray:
        squares = np.array([array @ array for array in arrays])
        self._comm.Allreduce(MPI.IN_PLACE, squares)
        return np.sqrt(squares)

    def _discard_ksp(self) -> None:
        ksp, self._ksp = self._ksp, None
        if ksp is not None:
            ksp.destroy()
            self._shell.destroy()

    def _hold(self, matrix: PETSc.Mat | None) -> None:
        former, self._matrix = self._matrix, matrix
        if former is not None:
            former.destroy()

    def _set_operators(self, ksp: PETSc.KSP) -> None:
        matrix = self._shell if self._matrix is None else self._matrix
        ksp.setOperators(matrix if self._is_operator else self._shell, matrix)
        self._is_new = self._matrix is not None

    def _through(self, call: Callable[[PETSc.Vec, PETSc.Vec], None], load: np.ndarray) -> Any:
        """PETSc works in NumPy's memory."""
        arrays = np.require(load, float, ["C", "W"]), np.zeros(len(load))
        vectors = [
            PETSc.Vec().createWithArray(x, self._sizes, self._block, self._comm) for x in arrays
        ]
        try:
            # PETSc's own preconditioners read their options when they are first applied.
            with self._options.applied(self._defaults) if self._is_new else nullcontext():
                call(*vectors)
            self._is_new = False
        except BaseException as error:
            # A solve that is broken off leaves PETSc's vectors locked.
            self._discard_ksp()
            if isinstance(error, PETSc.Error) and error.__cause__ is not None:
                # PETSc wraps what a shell has raised.
                raise error.__cause__ from None
            raise
        finally:
            for vector in vectors:
                vector.destroy()
        return arrays[1]


def preconditioner(
    comm: MPI.Comm, matrix: PETSc.Mat, options: Options, defaults: Mapping[str, Any]
) -> Krylov:
    """A solver of which only `precondition` is used, as a part of a shell. It takes the matrix."""
    sizes = matrix.getLocalSize()[0], matrix.getBlockSize()
    krylov = Krylov(comm, *sizes, options, {"ksp_type": "preonly", **defaults})
    krylov.take(matrix)
    return krylov
