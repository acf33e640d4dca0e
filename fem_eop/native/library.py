"""Compiles a C file for this processor, keeps it beside DOLFINx's forms, and calls into it."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import jit

_FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC")
# Some compilers cannot tune for their host.
_TUNINGS = (("-march=native",), ("-mcpu=native",), ())
_READY = {type(None), ctypes.c_void_p, ctypes.c_long, ctypes.c_double}
# Many times faster than an array's own `ctypes`.
_view = ctypes.c_char.from_buffer


@functools.cache
def kernel(source: str, name: str, *flags: str) -> Callable[..., None]:
    """The function `name` of `source`.c.

    It takes contiguous arrays, None and ints as pointers or longs, and floats as doubles.
    """
    function = getattr(_library(source, *flags), name)
    function.restype = None

    def call(*arguments: Any) -> None:
        function(*map(_passed, arguments))

    return call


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


@functools.cache
def _library(source: str, *flags: str) -> ctypes.CDLL:
    path = Path(__file__).with_name(f"{source}.c")
    key = hashlib.sha256(repr((path.read_bytes(), _FLAGS, flags, _processor())).encode())
    folder = Path(jit.get_options()["cache_dir"])
    target = folder / f"fem_eop_{source}_{key.hexdigest()[:24]}.so"
    try:
        return ctypes.CDLL(str(target))
    except OSError:
        # Missing, or cut short.
        pass
    try:
        folder.mkdir(parents=True, exist_ok=True)
        workshop = tempfile.TemporaryDirectory(dir=folder)
    except OSError:
        workshop = tempfile.TemporaryDirectory()
        target = Path(workshop.name) / target.name
    with workshop:
        # Ranks may compile side by side: none waits for a lock, and none sees half a file.
        built = Path(workshop.name) / "built.so"
        _compile(path, built, flags)
        return ctypes.CDLL(str(built.replace(target)))


def _compile(source: Path, target: Path, flags: tuple[str, ...]) -> None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    for tuning in _TUNINGS:
        command = [*compiler, *_FLAGS, *tuning, *flags, str(source), "-o", str(target), "-lm"]
        try:
            done = subprocess.run(command, capture_output=True, text=True)
        except OSError as error:
            complaint = str(error)
            break
        if not done.returncode:
            return
        complaint = done.stderr
    raise RuntimeError(
        f"The C compiler {compiler[0]!r} could not build fem-eop's kernels: {complaint.strip()}\n"
        "Install gcc or clang, or name one in the environment variable CC."
    )


@functools.cache
def _processor() -> str:
    """The nodes of a cluster may share a cache, but not their instructions."""
    try:
        with Path("/proc/cpuinfo").open() as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.machine() + platform.node()
