import os

# Before NumPy loads: tests already run side by side.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
# With more ranks than cores, MPICH's waiting ranks must let the others run.
os.environ["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
os.environ["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "500"

import importlib
import pkgutil
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

from mpi4py import MPI

import h5py  # noqa: F401 - before dolfinx.fem.petsc, whose HDF5 would take the place of its own
import pytest
from dolfinx import jit
from hypothesis import settings

import fem_eop

# Two test processes may want the same form, and one then waits for the other's compiler.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (120, "seconds")
# The meshes are small, so optimising a form would take longer than assembling it.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0"], "flags")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("seeded")
# Hypothesis also draws the literals of loaded modules. If rank 0 alone loaded one, to draw a
# picture say, the ranks would get different examples and wait for each other for ever.
for module in pkgutil.walk_packages(fem_eop.__path__, "fem_eop."):
    importlib.import_module(module.name)


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()


@pytest.fixture
def run_on_ranks(tmp_path):
    """Run Python source under mpiexec, in `tmp_path`, and return what it printed."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"

    def run(ranks, source, *arguments):
        script = tmp_path / "script.py"
        script.write_text(textwrap.dedent(source))
        command = [mpiexec, "-n", str(ranks), sys.executable, "-m", "mpi4py", script]
        done = subprocess.run(
            [*command, *map(str, arguments)],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=240,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
