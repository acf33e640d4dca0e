"""The LU by dense fronts, against PETSc's."""

import numpy as np
import pytest
import relaxing
from dolfinx import fem
from dolfinx.mesh import CellType
from features import forced, mixture, solidifying, start, walls
from problems import EXACT, GENERAL, dofs_at, double_well, field, largest, owned, unwarned

import fem_eop as eop
from fem_eop import _sizes
from fem_eop.native import fronts
from fem_eop.solvers.box import solver as box
from fem_eop.solvers.lu import frontal

pytestmark = [pytest.mark.parallel, unwarned]


def solver_of(stepper):
    return stepper._evolution.integrator.solver.current


@pytest.fixture(autouse=True)
def small_leaves_and_no_box(monkeypatch):
    monkeypatch.setattr(box.BoxSolver, "offer", lambda *_: "no")
    monkeypatch.setattr(_sizes, "LEAF", 6)


@pytest.mark.parametrize(
    ("cell", "cells", "degree", "periodic"),
    [
        (CellType.triangle, 1, 1, False),
        (CellType.triangle, 13, 1, True),
        (CellType.triangle, 5, 4, (True, False)),
        (CellType.quadrilateral, 5, 3, False),
        (CellType.tetrahedron, 3, 2, False),
    ],
)
def test_fresh_factors_solve_at_once(cell, cells, degree, periodic):
    c = field(cell, cells, degree, periodic=periodic)
    stepper = eop.Stepper(
        eop.cahn_hilliard(c, alpha0=0.01, epsilon=0.1), 1e-3, petsc_options={"ksp_rtol": 1e-10}
    )
    assert stepper.step().iterations == 1
    assert isinstance(solver_of(stepper), frontal.Frontal)


def held(t):
    c = field(CellType.triangle, 5, 2)
    bcs, mu_bcs = ([fem.dirichletbc(0.2, dofs_at(c, at), c.function_space)] for at in (0, 1))
    return eop.GradientFlow(double_well(c), c, conserved=True, bcs=bcs, mu_bcs=mu_bcs)


def coherent(t):
    return relaxing.coherent()


@pytest.mark.parametrize("is_single", [False, True])
@pytest.mark.parametrize(
    "build", [held, forced, walls, solidifying, coherent], ids=lambda f: f.__name__
)
@pytest.mark.sampled(3)
def test_it_agrees_with_petscs_lu(build, is_single, monkeypatch):
    monkeypatch.setattr(_sizes, "SINGLE_PRECISION_LU", 0 if is_single else np.inf)
    (flow, stepper), (other, plain) = (start(build, petsc_options=x) for x in (EXACT, GENERAL))
    stepper.run(4e-3)
    plain.run(4e-3)
    assert solver_of(stepper)._factors.dtype is (np.float32 if is_single else np.float64)
    for ours, theirs in zip(flow._problem.fields, other._problem.fields, strict=True):
        assert largest(owned(ours) - owned(theirs)) < 1e-8


def test_single_precision_that_fails_its_trial_gives_way_to_double(monkeypatch):
    monkeypatch.setattr(_sizes, "SINGLE_PRECISION_LU", 0)
    monkeypatch.setattr(frontal, "_SINGLE_RESIDUAL", 1e-9)
    _, stepper = start(mixture)
    assert stepper.step().iterations == 1
    assert solver_of(stepper)._factors.dtype is np.float64


def test_a_singular_front_hands_the_system_on(monkeypatch):
    monkeypatch.setattr(frontal, "Part", lambda a, scales, *rest: fronts.Part(a, 0 * scales, *rest))
    (flow, stepper), (other, plain) = (start(mixture, petsc_options=x) for x in (EXACT, GENERAL))
    stepper.step()
    plain.step()
    assert type(solver_of(stepper)).__name__ == "Factorisation"
    assert largest(owned(flow.phi) - owned(other.phi)) < 1e-8


def test_the_fill_grows_little_faster_than_the_mesh():
    def entries(cells):
        c = field(CellType.triangle, cells, 1)
        tree = solver_of(eop.Stepper(eop.GradientFlow(double_well(c), c), 1e-3))._tree
        return c.function_space.mesh.comm.allreduce(tree.entries.sum())

    # Four times as many nodes a side. A band would make that 64 times, and n log n about 27.
    assert 16 < entries(64) / entries(16) < 36
