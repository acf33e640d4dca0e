"""An LU factorisation by dense fronts, in single or double precision, on SciPy's LAPACK."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cython_blas, cython_lapack

from fem_eop.native.library import address, doubles, in_each_precision, kernel

SOURCES = in_each_precision("fronts")
# As in `fronts.c`, in single precision.
_LANES = 8


class Tree(NamedTuple):
    """The fronts. The two subtrees of each come just before it.

    Attributes:
        members: Their dofs, one front after the other, in the order of their elimination.
        sizes: How many each has, and `pivots` how many of those it eliminates.
        children: A row for each, which is −1 for a leaf.
    """

    members: np.ndarray
    sizes: np.ndarray
    pivots: np.ndarray
    children: np.ndarray

    @property
    def kept(self) -> np.ndarray:
        """The dofs that no front eliminates."""
        return self.members[len(self.members) - (self.sizes - self.pivots)[-1:].sum() :]

    @property
    def entries(self) -> np.ndarray:
        """Those that each front has in the factors, with one unknown at each dof."""
        return self.pivots * (2 * self.sizes - self.pivots)


class Part(NamedTuple):
    """A matrix on the dofs, in one `column` of each dof's unknowns.

    Its row i is multiplied by `scales[i]`, and goes to the equation `rows[i]` of that dof.
    """

    matrix: sparse.csr_array
    scales: np.ndarray
    rows: np.ndarray
    column: int


class Factors:
    """For matrices with `block` unknowns at each dof, whose entries each lie within a leaf."""

    def __init__(self, tree: Tree, block: int, dtype: Any) -> None:
        self._tree, self._block, self.dtype = tree, block, dtype
        entries, rests = tree.entries * block**2, ((tree.sizes - tree.pivots) * block) ** 2
        # A front's rest takes the place of its children's.
        growth = rests - np.append(rests, 0)[tree.children].sum(axis=1)
        tops, left = np.cumsum(growth), tree.pivots * tree.sizes * block**2
        columns = (np.cumsum(tree.sizes) - tree.sizes, tree.sizes, tree.pivots, tree.children)
        lefts, rights = np.cumsum(left) - left, entries.sum() - np.cumsum(entries - left)
        self._fronts = np.column_stack([*columns, lefts, rights, tops - rests])
        self._values = np.zeros(entries.sum() + _LANES, dtype)
        self._stack = int(tops.max(initial=0))
        self._largest = block * int(tree.sizes.max(initial=0))

    def factorise(self, parts: Sequence[Part]) -> np.ndarray:
        """The Schur complement of their sum on the kept dofs. All is NaN if a front is singular."""
        held, table = [], []
        for matrix, scales, rows, column in parts:
            starts, columns, rows = (
                np.ascontiguousarray(x, np.int32) for x in (matrix.indptr, matrix.indices, rows)
            )
            held.append(
                [
                    starts,
                    columns,
                    doubles(matrix.data),
                    doubles(scales),
                    rows,
                    np.zeros(matrix.nnz, bool),
                ]
            )
            table.append([*map(address, held[-1]), column])
        stack, failed = np.empty(self._stack, self.dtype), np.zeros(1, np.int64)
        self._call(
            "factorise",
            *(
                _lapack("s" if self.dtype is np.float32 else "d"),
                len(parts),
                np.array(table, np.uintp),
            ),
            *(
                np.full(len(parts[0].scales), -1, np.int32),
                np.empty(2 * self._largest + 1, np.int32),
            ),
            *(np.empty(self._largest**2, self.dtype), stack, self._values, failed),
        )
        if failed[0]:
            self._values[:] = stack[:] = np.nan
        size = self._block * len(self._tree.kept)
        return stack[: size**2].reshape(size, size).T.astype(float)

    def forward(self, values: np.ndarray) -> None:
        """Eliminate in place, from a right-hand side of doubles with a row for each dof."""
        self._call(
            "forward", self._values, np.empty(2 * self._largest + _LANES, self.dtype), values
        )

    def back(self, values: np.ndarray) -> None:
        """Then complete the solution, once `values` has it at the kept dofs."""
        self._call("back", self._values, np.empty(2 * self._largest + _LANES, self.dtype), values)

    def _call(self, name: str, *arguments: Any) -> None:
        fronts = len(self._fronts), self._fronts, self._tree.members, self._block
        kernel(SOURCES[self.dtype], name)(*fronts, *arguments)


def has_lapack() -> bool:
    """Whether SciPy's counts in the integers that the kernel passes."""
    return _api("GetName", ctypes.c_char_p)(_capsule("dgetrf")).startswith(b"void (int *")


@cache
def _lapack(letter: str) -> np.ndarray:
    name = _api("GetName", ctypes.c_char_p)
    pointer = _api("GetPointer", ctypes.c_void_p, ctypes.c_char_p)
    capsules = [_capsule(letter + routine) for routine in ("getrf", "getri", "gemm")]
    return np.array([pointer(each, name(each)) for each in capsules], np.uintp)


def _capsule(routine: str) -> Any:
    return (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[routine]


def _api(name: str, result: Any, *others: Any) -> Callable[..., Any]:
    prototype = ctypes.PYFUNCTYPE(result, ctypes.py_object, *others)
    return prototype((f"PyCapsule_{name}", ctypes.pythonapi))
