"""Calls into the C files, with NumPy's arrays as arguments."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_eop._parallel import on_root, together
from fem_eop.native.compiler import built

_READY = {type(None), ctypes.c_void_p, ctypes.c_long, ctypes.c_double}
# Many times faster than an array's own `ctypes`.
_view = ctypes.c_char.from_buffer

# A C file's name, and then its flags.
type Source = tuple[str, ...]


def load(comm: MPI.Comm, *sources: Source) -> None:
    """Have these ready on all ranks, or raise on all. A rank alone would leave the rest waiting."""

    def build() -> None:
        for source in sources:
            built(*source)

    # The first rank fills the cache for the others.
    on_root(comm, build)
    with together(comm):
        build()


@functools.cache
def kernel(source: Source, name: str) -> Callable[..., None]:
    """A function of a source, which the ranks should `load` first.

    It takes contiguous arrays, None and ints as pointers or longs, and floats as doubles.
    """
    function = getattr(built(*source), name)
    function.restype = None

    def call(*arguments: Any) -> None:
        function(*map(_passed, arguments))

    return call


def in_each_precision(name: str) -> dict[Any, Source]:
    """A C file that computes in the type REAL, by NumPy's type."""
    reals = {np.float32: "float", np.float64: "double"}
    return {dtype: (name, f"-DREAL={real}", "-ffp-contract=fast") for dtype, real in reals.items()}


def addresses(arrays: list[np.ndarray]) -> np.ndarray:
    """An array of pointers. The caller keeps `arrays` alive."""
    return np.array([address(array) for array in arrays], np.uintp)


def address(array: np.ndarray) -> int:
    """That of the first entry."""
    try:
        return ctypes.addressof(_view(array))
    except (TypeError, ValueError):
        if not array.flags.c_contiguous:
            raise ValueError("A compiled kernel was given an array with gaps.") from None
        return array.ctypes.data


def doubles(array: Any) -> np.ndarray:
    """`array` as the kernels read it, copied only if need be."""
    return np.ascontiguousarray(array, float)


def sized(values: np.ndarray, size: int) -> np.ndarray:
    """`doubles` of this length. A kernel would read past the end of a shorter array."""
    return doubles(values if values.shape == (size,) else np.broadcast_to(values, size))


def bound(*arguments: Any) -> list[Any]:
    """Arguments for many calls, converted only once. They keep their arrays alive."""
    return [
        x.ctypes.data_as(ctypes.c_void_p) if isinstance(x, np.ndarray) else _passed(x)
        for x in arguments
    ]


def _passed(argument: Any) -> Any:
    kind = type(argument)
    if kind is np.ndarray:
        try:
            return ctypes.byref(_view(argument))
        except (TypeError, ValueError):
            # It is empty, read-only, or has gaps.
            return ctypes.c_void_p(address(argument))
    if kind in _READY:
        return argument
    return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_long(argument)
