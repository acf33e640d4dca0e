import os
from pathlib import Path

# Before NumPy loads: tests already run side by side.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
# With more ranks than cores, MPICH's waiting ranks must let the others run.
os.environ["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
os.environ["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "500"
# DOLFINx reads its compiler options there, also in the processes that tests start. The meshes are
# small, so optimising a form would not pay, and one process may wait for another's compiler.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).with_name("config"))

import functools
import importlib
import importlib.metadata
import math
import pkgutil
import shutil
import subprocess
import sys
import textwrap
from itertools import groupby

from mpi4py import MPI

import h5py  # noqa: F401 - before dolfinx.fem.petsc, whose HDF5 would take the place of its own
import numpy as np
import pytest
import sizes
from dolfinx.mesh import Mesh
from hypothesis import settings

import fem_eop

# Setuptools lists all installed packages six times for each form, which takes as long as gcc.
importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("seeded")
# Hypothesis also draws the literals of loaded modules. If rank 0 alone loaded one, to draw a
# picture say, the ranks would get different examples and wait for each other for ever.
for module in pkgutil.walk_packages(fem_eop.__path__, "fem_eop."):
    importlib.import_module(module.name)


def is_called_by_the_package():
    return sys._getframe(2).f_globals.get("__name__", "").startswith("fem_eop")


class MeshComm(MPI.Intracomm):
    """Fails where the package uses a lower-case collective on a mesh's own: see `lasting_copy`."""

    def __getattribute__(self, name):
        if name in {"allreduce", "allgather", "alltoall", "bcast", "gather", "scatter", "reduce"}:
            assert not is_called_by_the_package(), name
        return super().__getattribute__(name)

    def Dup(self):
        """A copy is no longer the mesh's own, but mpi4py would give it this class."""
        return MPI.Intracomm(self).Dup()


# petsc4py takes no subclass, so the demos get the communicator itself.
Mesh.comm = property(
    lambda mesh: (MeshComm if is_called_by_the_package() else MPI.Intracomm)(mesh._cpp_object.comm)
)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the long tests, and all cases")
    parser.addoption("--rest", action="store_true", help="run just what is left out without --all")
    parser.addoption("--large", action="store_true", help="lower the thresholds on size")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--all"):
        return
    tests = (list(each) for _, each in groupby(items, lambda x: x.nodeid.split("[")[0]))
    tests = [[item for item in sample(cases) if not is_long(item)] for cases in tests]
    # The cases of one test communicate alike, so on several ranks its last serves.
    quick = {item for cases in tests for item in cases[-1 if MPI.COMM_WORLD.size > 1 else 0 :]}
    kept = [item for item in items if (item in quick) != config.getoption("--rest")]
    kept = [item for item in kept if not is_repeat(item)]
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


@pytest.fixture(autouse=True)
def thresholds(request, monkeypatch):
    if request.config.getoption("--large"):
        sizes.lower(monkeypatch, sizes.LARGE)


def sample(cases):
    """One in so many. With several parameters they lie on diagonals, so that each value occurs."""
    if not (mark := cases[0].get_closest_marker("sampled")) and len(cases) < 4:
        return cases
    share = mark.args[0] if mark else 2
    # The second case is taken, since in a list of schemes that is the default.
    sizes = [len(each.args[1]) for each in cases[0].iter_markers("parametrize")]
    places = np.ndindex(*sizes) if math.prod(sizes) == len(cases) else np.ndindex(len(cases))
    return [case for case, at in zip(cases, places, strict=True) if sum(at) % share == 1]


def is_repeat(item):
    """On two ranks, each of a list of flows runs under the default scheme alone."""
    given = item.callspec.params if hasattr(item, "callspec") else {}
    is_other = given.get("scheme") in ("bdf1", "cn") and "correction" not in given
    return MPI.COMM_WORLD.size > 1 and "build" in given and is_other


def is_long(item):
    """On two ranks one scheme serves, since they all communicate alike."""
    if MPI.COMM_WORLD.size > 1 and (mark := item.get_closest_marker("parallel")):
        scheme = item.callspec.params.get("scheme") if hasattr(item, "callspec") else None
        if mark.kwargs.get("long") or scheme in ("bdf1", "cn"):
            return True
    return item.get_closest_marker("long") is not None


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
