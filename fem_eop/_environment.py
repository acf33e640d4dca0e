"""Loads FEniCSx in the order that its wheel needs, or says how to get it."""

import re

try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx
    import petsc4py
    from petsc4py import PETSc  # noqa: F401
except (ImportError, RuntimeError) as error:
    raise ImportError(
        f"fem_eop needs DOLFINx 0.11 with petsc4py, which could not be loaded ({error}).\n"
        "On Linux x86-64, install fem-eop with its extra, in a clone:\n"
        '    pip install ".[dolfinx]"\n'
        "Elsewhere, get DOLFINx first, from conda, Spack or Docker:\n"
        "    conda install -c conda-forge fenics-dolfinx=0.11 petsc4py mpich"
    ) from error


def _release(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:3]))


if _release(dolfinx.__version__) < (0, 11):
    raise ImportError(f"fem_eop needs DOLFINx 0.11, but found {dolfinx.__version__}: upgrade it.")
# Before this, `Mat.createIS` takes no block size.
if _release(petsc4py.__version__) < (3, 21, 1):
    raise ImportError(
        f"fem_eop needs petsc4py 3.21.1 or later, but found {petsc4py.__version__}: "
        "upgrade it together with PETSc, or get a DOLFINx that was built on a later PETSc."
    )
