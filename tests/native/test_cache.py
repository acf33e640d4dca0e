"""Compiling the kernels and keeping them, on machines that are not as they should be."""

import ctypes
import hashlib
import os
import sys
from pathlib import Path

import pytest
import sizes
import ufl
from dolfinx.mesh import CellType
from problems import double_well, field, unwarned

import fem_eop as eop
from fem_eop.native import compiler, library

pytestmark = unwarned


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Builds or loads a kernel as a new process would, with its cache in `tmp_path`."""
    monkeypatch.setattr(compiler.jit, "get_options", lambda: {"cache_dir": tmp_path / "cache"})
    return lambda: compiler.built.__wrapped__("pointwise", "-O0")


def works(loaded):
    values, total = (ctypes.c_double * 2)(2, 3), ctypes.c_double()
    loaded.product(values, values, values, ctypes.c_long(2), ctypes.byref(total))
    return total.value == 2**3 + 3**3


@pytest.mark.parametrize(
    "damage",
    [
        lambda code: b"",
        lambda code: code[:4096],
        lambda code: code[:-1],
        lambda code: b"whole, but foreign" + hashlib.sha256(b"whole, but foreign").digest(),
        lambda code: code[:4096] + bytes(len(code) - 4096),
    ],
)
def test_a_damaged_file_is_built_again_and_harms_no_process_that_has_it(damage, build, tmp_path):
    first = build()
    (cached,) = tmp_path.glob("cache/*")
    size = cached.stat().st_size
    cached.write_bytes(damage(cached.read_bytes()))
    assert works(first)
    assert works(build())
    assert cached.stat().st_size == size


def test_the_cache_serves_its_own_compiler_alone(build, tmp_path, monkeypatch):
    script = tmp_path / "own-cc"
    script.write_text('#!/bin/sh\nexec cc "$@"\n')
    script.chmod(0o755)
    monkeypatch.setenv("CC", str(script))
    build()
    script.unlink()
    assert works(build())
    monkeypatch.setenv("CC", "false")
    with pytest.raises(RuntimeError, match="'false' could not build"):
        build()


def test_kernels_need_no_cache(build, tmp_path):
    (tmp_path / "cache").write_text("A file is in the folder's way.")
    assert works(build())


@pytest.mark.parametrize("name", ["no-such-compiler", "false", "'unclosed"])
def test_a_compiler_that_fails_is_named(name, build, monkeypatch):
    monkeypatch.setenv("CC", name)
    with pytest.raises(RuntimeError, match=rf"(?s){name}.*gcc or clang"):
        build()


def test_a_form_that_cannot_be_compiled_or_kept_names_the_cause(tmp_path, monkeypatch):
    c = field()
    flow = eop.GradientFlow(double_well(c), c, source=ufl.sin(c))
    eop.Stepper(flow, 1e-3)
    (tmp_path / "file").touch()
    with pytest.raises(RuntimeError, match=r"cannot keep its compiled forms.*\n.*XDG_CACHE_HOME"):
        eop.Stepper(flow, 1e-3, jit_options={"cache_dir": tmp_path / "file" / "cache"})
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(RuntimeError, match=r"^The C compiler 'no-such-compiler'"):
        eop.Stepper(flow, 1e-3, jit_options={"cache_dir": tmp_path / "cache"})


@pytest.mark.parametrize("cell", [CellType.triangle, CellType.quadrilateral])
def test_no_kernel_is_first_built_by_one_rank_alone(cell, monkeypatch):
    loaded = set()

    def built(*source):
        if sys._getframe(1).f_code.co_name == "build":
            loaded.add(source)
        assert source in loaded
        return compiler.built(*source)

    sizes.lower(monkeypatch, sizes.LARGE)
    monkeypatch.setattr(library, "built", built)
    library.kernel.cache_clear()
    c = field(cell, 4, 3)
    eop.Stepper(eop.GradientFlow(double_well(c), c), 1e-3, tolerance=1e-4).run(3e-3)
    assert len(loaded) == 4


def test_a_compiler_that_fails_on_one_rank_stops_all(run_on_ranks, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=os.pathsep)
    source = """
        import os
        import fem_eop as eop
        from problems import MPI, double_well, field

        if MPI.COMM_WORLD.rank == 1:
            os.environ["CC"] = "no-such-compiler"
        c = field()
        try:
            eop.Stepper(eop.GradientFlow(double_well(c), c), 1e-3).step()
        except RuntimeError as error:
            print(MPI.COMM_WORLD.allreduce("no-such-compiler" in str(error)), end="")
    """
    assert run_on_ranks(2, source) == "22"
