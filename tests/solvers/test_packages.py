"""A PETSc that was built without MUMPS still gives the same run, on any number of ranks."""

from mpi4py import MPI

import pytest
from dolfinx import fem
from dolfinx.mesh import CellType
from petsc4py import PETSc
from problems import EXACT, dofs_at, field, largest, owned, unwarned

import fem_eop as eop
from fem_eop.solvers.lu import factorisation

pytestmark = [pytest.mark.parallel, unwarned]
IS_PARALLEL = MPI.COMM_WORLD.size > 1


def mixture(c):
    return eop.cahn_hilliard(c, alpha0=0.01, epsilon=0.1)


def clamped(c):
    return [fem.dirichletbc(0.0, dofs_at(c, 0), c.function_space)]


def held_film(c):
    return eop.molecular_beam_epitaxy(c, epsilon=0.1, bcs=clamped(c))


def held_crystal(c):
    return eop.phase_field_crystal(c, epsilon=0.25, beta=30, mobility=1e-3, bcs=clamped(c))


@pytest.fixture
def keep_only(monkeypatch):
    def keep(*packages):
        if not all(map(PETSc.Sys.hasExternalPackage, packages)):
            pytest.skip(f"This PETSc lacks {packages}.")
        monkeypatch.setattr(factorisation, "_has_package", lambda name: name in packages)

    return keep


def run(build, options=EXACT):
    """The field after steps of two lengths, so that an LU is renewed, and what solved the last."""
    flow = build(field(CellType.triangle, 8, 2))
    stepper = eop.Stepper(flow, 1e-3, petsc_options=options)
    stepper.run(6e-3, times=[3e-3, 3.1e-3])
    solver = stepper._evolution.integrator.solver.current
    if type(solver).__name__ == "Frontal":
        # PETSc has only the borders between the ranks.
        if not IS_PARALLEL:
            return owned(flow.phi), "petsc"
        solver = solver._border
    pc = solver.krylov.ksp.getPC()
    kind = pc.getFactorSolverType() if pc.getType() == "lu" else pc.getType()
    return owned(flow.phi), "multigrid" if type(solver).__name__ == "Multigrid" else kind


@pytest.mark.parametrize(
    ("build", "options", "packages", "on_several_ranks"),
    [
        (mixture, EXACT, [], "multigrid"),
        (mixture, {"ksp_type": "preonly"}, [], "redundant"),
        (held_film, EXACT, [], "redundant"),
        (held_crystal, EXACT, [], "redundant"),
        (mixture, EXACT, ["superlu_dist"], "superlu_dist"),
        (mixture, EXACT | {"pc_type": "lu"}, ["superlu_dist"], "superlu_dist"),
        (held_film, EXACT, ["superlu_dist"], "superlu_dist"),
        (held_crystal, EXACT, ["superlu_dist"], "superlu_dist"),
    ],
)
def test_another_solver_takes_the_place_of_mumps(
    build, options, packages, on_several_ranks, keep_only
):
    expected, _ = run(build)
    keep_only(*packages)
    found, solver = run(build, options)
    assert solver == (on_several_ranks if IS_PARALLEL else "petsc")
    assert largest(found - expected) < 1e-8


def test_multigrid_that_fails_hands_on_to_an_lu_on_every_rank(keep_only):
    expected, _ = run(mixture)
    keep_only()
    found, solver = run(mixture, EXACT | {"ksp_max_it": 5})
    assert solver == ("redundant" if IS_PARALLEL else "petsc")
    assert largest(found - expected) < 1e-8


@pytest.mark.skipif(not IS_PARALLEL, reason="One rank has PETSc's own LU.")
@pytest.mark.parametrize("options", [{"pc_type": "lu"}, {"mat_mumps_icntl_14": 50}])
def test_asking_for_an_lu_that_petsc_lacks_names_the_remedy(options, keep_only):
    keep_only()
    with pytest.raises(ValueError, match=r"neither MUMPS.*Leave out.*one rank"):
        run(mixture, options)
