"""PETSc drives every solve, shows it when asked, and follows its options. `solver` picks a path."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import relaxing
from dolfinx import fem
from dolfinx.mesh import CellType
from features import clamped, mixture, start, walls
from petsc4py import PETSc
from problems import double_well, field, owned, unwarned
from scipy import sparse

import fem_eop as eop
from fem_eop.discrete.space.layout import Layout
from fem_eop.petsc.krylov import Effort, Krylov
from fem_eop.petsc.options import Options

pytestmark = unwarned
SOLVERS = ["box", "lu", "multigrid", "form"]


def outcome(build=mixture, **keywords):
    flow, stepper = start(build, **keywords)
    iterations = stepper.run(3e-3).iterations
    return [*owned(flow.phi), *iterations, str(stepper)]


@pytest.fixture
def database():
    options, before = PETSc.Options(), set(PETSc.Options().getAll())
    yield options
    for name in set(options.getAll()) - before:
        del options[name]


def test_log_view_counts_a_solve_for_every_step_on_each_path(run_on_ranks, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=os.pathsep)
    monkeypatch.setenv("PETSC_OPTIONS", "-log_view")
    source = f"""
        import fem_eop
        from features import mixture, start
        from petsc4py import PETSc

        for solver in {SOLVERS}:
            start(mixture, solver=solver)[1].run(7e-3)
            stage = PETSc.Log.Stage("fem_eop solve").id
            print("solves", PETSc.Log.Event("KSPSolve").getPerfInfo(stage)["count"], flush=True)
    """
    report = run_on_ranks(1, source)
    counts = np.diff([0, *map(int, re.findall(r"^solves (\d+)", report, re.MULTILINE))])
    assert len(counts) == 4 and counts.min() >= 7
    for event in ("KSPSolve", "EopOperator", "EopBoxRemainder", "EopLUFactor", "EopCycles"):
        assert re.search(rf"^{event} +\d", report, re.MULTILINE)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("solver", [None, *SOLVERS])
def test_watching_a_solve_does_not_change_it(solver, tmp_path):
    names = ("ksp_view", "ksp_monitor_true_residual", "ksp_converged_reason")
    options = {name: f":{tmp_path / name}" for name in names}
    assert outcome(solver=solver, petsc_options=options) == outcome(solver=solver)
    assert all((tmp_path / name).exists() for name in names)


@pytest.mark.parametrize(
    ("name", "prefix", "is_shown"),
    [("KSP_View", None, True), ("ksp_view", "own_", False), ("OWN_ksp_view", "Own_", True)],
)
def test_a_viewer_in_petscs_database_applies(name, prefix, is_shown, database, capfd):
    database[name], database["pc_type"] = None, "no such thing"
    assert "box" in outcome(petsc_options_prefix=prefix)[-1]
    assert ("KSP Object" in capfd.readouterr().out) == is_shown


def test_the_case_of_a_name_does_not_count():
    given = {"-PC_Type": "lu", "KSP_RTOL": 1e-3}
    assert outcome(petsc_options=given) == outcome(
        petsc_options={"pc_type": "lu", "ksp_rtol": 1e-3}
    )


def meeting_walls(t):
    c = field(CellType.quadrilateral, 4, 2)
    dofs = fem.locate_dofs_geometrical(c.function_space, lambda x: x[0] * x[1] < 1e-9)
    bcs = [fem.dirichletbc(0.2, dofs, c.function_space)]
    return eop.GradientFlow(double_well(c), c, conserved=True, bcs=bcs)


@pytest.mark.parametrize(
    ("build", "inner"),
    [
        (walls, "mass_"),
        (meeting_walls, "walls_"),
        (lambda t: relaxing.coherent(), "equilibrium_"),
        (lambda t: relaxing.coherent(), ""),
    ],
)
def test_an_inner_solve_has_a_prefix(build, inner, capfd):
    outcome(build, petsc_options={f"{inner}ksp_converged_reason": None}, petsc_options_prefix="my_")
    assert f"Linear my_{inner or 'coupled_'} solve converged" in capfd.readouterr().out


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("build", "solver", "options"),
    [
        (mixture, "form", {"ksp_type": "preonly", "pc_type": "jacobi"}),
        (mixture, "box", {"ksp_convergence_test": "skip", "ksp_max_it": 1}),
        (walls, None, {"mass_ksp_type": "preonly"}),
        (meeting_walls, None, {"walls_ksp_type": "preonly", "ksp_rtol": 1e-12}),
    ],
)
def test_a_solve_that_petsc_does_not_check_is_checked(build, solver, options):
    with pytest.raises((eop.StepError, ValueError), match=r"left a large residual|NANORINF"):
        outcome(
            build,
            solver=solver or ("box" if build is meeting_walls else None),
            petsc_options=options,
        )


def test_options_mean_what_they_say():
    assert "multigrid" in outcome(petsc_options={"cycle_mg_coarse_ksp_type": "preonly"})[-1]
    absolute = outcome(petsc_options={"ksp_rtol": 0, "ksp_atol": 1e-12})
    assert absolute[0] == pytest.approx(outcome(solver="form")[0], abs=1e-9)
    with pytest.raises(ValueError, match="PETSc refuses"):
        outcome(solver="form", petsc_options={"pc_factor_mat_solver_type": "no_such_package"})


def test_a_solver_keeps_its_matrix_through_an_interrupt():
    layout = Layout(field().function_space)
    krylov = Krylov(layout.comm, layout.owned, 1, Options(None, None), {"pc_type": "python"})
    krylov.take(layout.to_petsc(2 * sparse.eye_array(layout.size, format="csr")))

    def interrupt(_):
        raise KeyboardInterrupt

    load = np.ones(layout.owned)
    with pytest.raises(KeyboardInterrupt):
        krylov.solve(None, load, Effort(1e-12), preconditioner=interrupt)
    assert krylov.solve(None, load, Effort(1e-12), 0, np.copy).unknowns == pytest.approx(0.5)
    krylov.destroy()


@pytest.mark.parallel
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("from_database", [False, True])
def test_a_strict_petsc_does_not_abort_a_retry(from_database, database):
    """A long step cannot converge in two iterations, but a shorter step can."""
    options = {"ksp_max_it": 2}
    keywords = {"solver": "box", "tolerance": 0.03, "petsc_options_prefix": "strict_"}
    expected = outcome(petsc_options=options, **keywords)
    (PETSc.Options("strict_") if from_database else options)["ksp_error_if_not_converged"] = True
    assert outcome(petsc_options=options, **keywords) == expected
    assert start(mixture, petsc_options=options, **keywords)[1].step().limited_by == "solver"
    with pytest.raises(eop.StepError, match="linear solve failed"):
        outcome(solver="box", petsc_options=options, petsc_options_prefix="strict_")


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("build", "keywords", "reason"),
    [
        (walls, {"solver": "box"}, "not quadrilaterals"),
        (clamped, {"solver": "multigrid"}, "Δφ in the energy and a Dirichlet"),
        (mixture, {"solver": "box", "petsc_options": {"pc_type": "lu"}}, "option pc_type"),
        (mixture, {"solver": "lu", "petsc_options": {"cycle_pc_type": "gamg"}}, "option cycle_pc"),
        (mixture, {"solver": "LU"}, "Did you mean 'lu'"),
    ],
)
def test_a_path_that_cannot_serve_is_refused_with_the_reason(build, keywords, reason):
    with pytest.raises(ValueError, match=reason):
        start(build, **keywords)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_stepper_prints_what_it_does(solver):
    _, stepper = start(mixture, scheme="cn", correction="req", solver=solver)
    scheme, correction, unknowns, path = str(stepper).splitlines()
    assert (scheme, correction) == ("Scheme: cn, with the fixed step 0.001", "Correction: req")
    assert unknowns == f"Unknowns: {2 * 9 * 8}"
    assert path.startswith(f"Solver: {solver}, ")


def test_a_stepper_prints_why_a_faster_path_declined():
    assert "Not box: it declined, since the cells are not quadrilaterals" in str(start(walls)[1])
