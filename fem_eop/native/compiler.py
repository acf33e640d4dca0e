"""Compiles a C file for this processor, and keeps it beside DOLFINx's forms.

A process loads a copy of its own, and only of a file whose checksum fits. So a cached file may be
damaged or replaced at any time, also from another machine.
"""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dolfinx import jit

from fem_eop._errors import ToolError

_FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC")
# Some compilers cannot tune for their host.
_TUNINGS = (("-march=native",), ("-mcpu=native",), ())
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def built(name: str, *flags: str) -> ctypes.CDLL:
    """The library of the file `name`.c."""
    source, folder = Path(__file__).with_name(f"{name}.c"), Path(jit.get_options()["cache_dir"])
    key = repr((source.read_bytes(), _compiler(), _FLAGS, flags, _processor()))
    cached = folder / f"fem_eop_{name}_{hashlib.sha256(key.encode()).hexdigest()[:24]}.so"
    if (code := _read(cached)) is not None:
        # A machine with other system libraries may have built it.
        with suppress(ToolError):
            return _loaded(code, folder)
    code = _compiled(source, flags)
    # Without a cache, each run compiles again.
    with suppress(OSError), _scratch(folder) as path:
        path.write_bytes(code + hashlib.sha256(code).digest())
        path.replace(cached)
    return _loaded(code, folder)


def _loaded(code: bytes, folder: Path) -> ctypes.CDLL:
    # The system's temporary folder may forbid running code.
    for place in (None, folder):
        try:
            with _scratch(place) as path:
                path.write_bytes(code)
                return ctypes.CDLL(str(path))
        except OSError as error:
            complaint = error
    raise ToolError(
        f"fem-eop's compiled kernels could not be loaded: {complaint}\n"
        "Name a folder that can be written, and may hold programs, in the environment variable "
        "TMPDIR."
    )


def check_tools(cache: Path) -> None:
    """Raise if there is no compiler that works, or if nothing can be kept in the folder `cache`."""
    _compiled(Path(__file__).with_name("pointwise.c"), ("-O0",))
    try:
        with _scratch(cache) as path:
            path.write_bytes(b"0")
    except OSError as error:
        raise ToolError(
            f"DOLFINx cannot keep its compiled forms in {cache}: {error}\n"
            "Name a folder that can be written in the environment variable XDG_CACHE_HOME."
        ) from None


def _read(cached: Path) -> bytes | None:
    """None if the file is missing or damaged."""
    try:
        content = cached.read_bytes()
    except OSError:
        return None
    code, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
    return code if hashlib.sha256(code).digest() == checksum else None


@contextmanager
def _scratch(parent: Path | None) -> Iterator[Path]:
    """A file's path that no other process has."""
    if parent:
        parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as folder:
        yield Path(folder, "kernels.so")


def _compiler() -> str:
    return os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"


def _compiled(source: Path, flags: tuple[str, ...]) -> bytes:
    for tuning in _TUNINGS:
        try:
            with _scratch(None) as target:
                arguments = [*_FLAGS, *tuning, *flags, str(source), "-o", str(target), "-lm"]
                done = subprocess.run([*shlex.split(_compiler()), *arguments], capture_output=True)
                if not done.returncode:
                    return target.read_bytes()
            complaint = done.stderr.decode(errors="replace").strip()
        except (OSError, ValueError) as error:
            complaint = str(error)
    raise ToolError(
        f"The C compiler {_compiler()!r} could not build fem-eop's kernels: {complaint}\n"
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
