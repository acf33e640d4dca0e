"""Every way to solve the system gives the same run."""

from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.mesh import CellType
from petsc4py import PETSc
from problems import (
    EXACT,
    GENERAL,
    dofs_at,
    double_well,
    ends,
    field,
    largest,
    owned,
    sibling,
    slope,
    unwarned,
    wavy,
)
from ufl import dx

import fem_eop as eop
from fem_eop import _sizes
from fem_eop.petsc import krylov

pytestmark = unwarned
MULTIGRID = EXACT | {"cycle_pc_gamg_coarse_eq_limit": 20}


def coupled(c):
    d = sibling(c, lambda x: np.sin(2 * np.pi * x[0]))
    energy = double_well(c) + double_well(d) + c * d**2 * dx
    return eop.GradientFlow(energy, [c, d], conserved=[True, False], mobility=[0.1, 1 + c**2])


def carried(c):
    velocity = ufl.as_vector([1.0] * c.function_space.mesh.geometry.dim)
    return eop.GradientFlow(double_well(c), c, conserved=True, velocity=velocity, source=c / 3)


FLOWS = {
    "allen_cahn": lambda c: eop.allen_cahn(c, alpha0=0.1, epsilon=0.1),
    "cahn_hilliard": lambda c: eop.cahn_hilliard(c, alpha0=0.01, epsilon=0.1, C0=1),
    "crystal": lambda c: eop.phase_field_crystal(c, epsilon=0.25, beta=30, mobility=1e-3),
    "epitaxy": lambda c: eop.molecular_beam_epitaxy(c, epsilon=0.1),
    "coupled": coupled,
    "carried": carried,
}


def run(flow, options, dt=1e-3):
    """The fields after some steps, the solver that was used, and its most iterations."""
    stepper = eop.Stepper(flow, dt, petsc_options=options)
    history = stepper.run(6 * dt)
    values = np.concatenate([owned(phi) for phi in flow._problem.fields])
    # With Dirichlet values, the first step has four solves.
    iterations = history.iterations[1 + any(flow._problem.has_dirichlet) :]
    return values, type(stepper._evolution.integrator.solver.current).__name__, iterations.max()


@pytest.mark.parametrize("model", FLOWS)
@pytest.mark.parametrize(
    ("cell", "cells", "degree", "periodic"),
    [
        (CellType.interval, 9, 4, True),
        (CellType.quadrilateral, 5, 3, (True, False)),
        (CellType.hexahedron, 3, 2, False),
    ],
)
@pytest.mark.sampled(3)
def test_the_fast_and_the_general_path_agree(model, cell, cells, degree, periodic):
    fast, general = (
        run(FLOWS[model](field(cell, cells, degree, periodic=periodic)), options)
        for options in (EXACT, GENERAL)
    )
    assert (fast[1], general[1]) == ("BoxSolver", "Factorisation")
    assert largest(fast[0] - general[0]) < 1e-8


@pytest.mark.parametrize("with_ffts", [False, True])
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("periodic", [(True, True, True), (False, True, False)])
def test_the_box_preconditioner_is_exact_for_constant_coefficients(
    with_ffts, degree, periodic, monkeypatch
):
    if with_ffts:
        monkeypatch.setattr(_sizes, "FFT_ON_LINES", 4)
    box = eop.box((0, 0, 0), (1, 2, 3), (4, 5, 3), periodic=periodic)
    c = fem.Function(fem.functionspace(box, ("Lagrange", degree)))
    eop.add_noise(c, 1, seed=2)
    energy = (c**2 + slope(c) + 2 * c.dx(1) ** 2 + ufl.div(ufl.grad(c)) ** 2 / 50) * dx
    assert run(eop.GradientFlow(energy, c, conserved=True), {})[1:] == ("BoxSolver", 1)


def test_a_box_is_known_by_its_geometry():
    def solver_after(move):
        square = mesh.create_unit_square(MPI.COMM_SELF, 5, 4, CellType.quadrilateral)
        move(square.geometry.x)
        c = fem.Function(fem.functionspace(square, ("Lagrange", 3)))
        c.interpolate(wavy)
        return run(FLOWS["allen_cahn"](c), {})[1]

    def graded_and_mirrored(x):
        x[:, 0] = -(x[:, 0] ** 2)

    def one_node_moved(x):
        x[np.argmin(np.hypot(x[:, 0] - 0.4, x[:, 1] - 0.5)), 0] += 0.01

    assert solver_after(graded_and_mirrored) == "BoxSolver"
    assert solver_after(one_node_moved) == "Frontal"


@pytest.mark.parallel
@pytest.mark.parametrize("model", FLOWS)
def test_multigrid_agrees_with_the_factorisation(model):
    cycled, general = (
        run(FLOWS[model](field(CellType.triangle, 12, 1, periodic=True)), options)
        for options in (MULTIGRID, GENERAL)
    )
    assert cycled[1] == "Multigrid"
    assert largest(cycled[0] - general[0]) < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("dt", [1e-5, 1e-1])
def test_multigrid_iterations_do_not_grow_with_the_mesh(dt):
    options = {"cycle_pc_gamg_coarse_eq_limit": 50}
    coarse, fine = (
        run(FLOWS["cahn_hilliard"](field(CellType.tetrahedron, cells, 1)), options, dt)[2]
        for cells in (8, 18)
    )
    assert fine <= min(1.5 * coarse, 30)


# The walls at which φ has a value, those at which μ has one, and whether φ is conserved.
HELD = {
    "allen_cahn": ((0, 1), (), False),
    "phi": ((0, 1), (), True),
    "mu": ((), (0, 1), True),
    "both": ((0,), (0,), True),
    "opposite": ((0,), (1,), True),
}


def held(kind, c):
    def conditions(value, walls):
        return [fem.dirichletbc(value, dofs_at(c, wall), c.function_space) for wall in walls]

    for_phi, for_mu, conserved = HELD[kind]
    bcs, mu_bcs = conditions(0.3, for_phi), conditions(0.1, for_mu)
    return eop.GradientFlow(double_well(c), c, conserved=conserved, bcs=bcs, mu_bcs=mu_bcs)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", HELD)
def test_multigrid_serves_dirichlet_conditions(kind):
    cycled, general = (
        run(held(kind, field(CellType.triangle, 8, 2)), options) for options in (MULTIGRID, GENERAL)
    )
    assert cycled[1] == "Multigrid"
    assert largest(cycled[0] - general[0]) < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("dt", [1e-9, 1e-2])
@pytest.mark.parametrize("kind", HELD)
@pytest.mark.sampled(2)
def test_dirichlet_conditions_keep_multigrid_iterations_few(kind, dt):
    options = {"cycle_pc_gamg_coarse_eq_limit": 50}
    for cells in (24, 64):
        assert run(held(kind, field(CellType.triangle, cells, 1)), options, dt)[2] <= 35


@pytest.mark.parallel
@pytest.mark.parametrize("build", [FLOWS["cahn_hilliard"], partial(held, "phi")])
def test_large_problems_take_multigrid_unasked(build, monkeypatch):
    monkeypatch.setitem(_sizes.LU, 2, 50)
    assert run(build(field(CellType.triangle, 12, 1)), {})[1] == "Multigrid"


@pytest.mark.parallel
def test_a_held_field_of_fourth_order_keeps_the_factorisation(monkeypatch):
    monkeypatch.setitem(_sizes.LU, 2, 50)
    c = field(CellType.triangle, 12, 1)
    clamped = [fem.dirichletbc(0.0, dofs_at(c, 0), c.function_space)]
    assert run(eop.molecular_beam_epitaxy(c, epsilon=0.1, bcs=clamped), {})[1] == "Frontal"


def test_a_system_that_the_box_cannot_solve_is_handed_on():
    def contrast():
        c = field(cells=150)
        x = ufl.SpatialCoordinate(c.function_space.mesh)[0]
        wall = c**3 * ends(c.function_space.mesh)(1)
        return eop.GradientFlow(
            double_well(c) + wall, c, conserved=True, mobility=ufl.exp(9 * ufl.sin(40 * x))
        )

    fast, general = run(contrast(), EXACT), run(contrast(), GENERAL)
    assert fast[1] == "Factorisation"
    assert largest(fast[0] - general[0]) < 1e-7


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly"},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "ksp_rtol": 1e-12},
        {"ksp_type": "bcgs", "ksp_rtol": 1e-12},
        {"ksp_type": "gmres", "pc_type": "asm", "sub_pc_type": "lu", "ksp_rtol": 1e-12},
    ],
)
def test_the_users_options_give_the_same_run_and_do_not_leak(options):
    before = PETSc.Options().getAll()
    theirs, ours = (run(FLOWS["cahn_hilliard"](field()), o)[0] for o in (options, EXACT))
    assert largest(theirs - ours) < 1e-8
    assert PETSc.Options().getAll() == before


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options", [{"pc_type": "none", "ksp_max_it": 1}, {"ksp_type": "preonly", "pc_type": "jacobi"}]
)
def test_a_failed_solve_leaves_the_last_good_state(options):
    flow = FLOWS["cahn_hilliard"](field())
    stepper = eop.Stepper(flow, 1e-3, petsc_options=options)
    before = owned(flow.phi), owned(flow.mu)
    with pytest.raises(eop.StepError, match="linear solve failed"):
        stepper.step()
    assert stepper.t == 0
    assert np.array_equal((owned(flow.phi), owned(flow.mu)), before)


def test_a_factorisation_lasts_for_many_steps():
    flow = FLOWS["cahn_hilliard"](field(CellType.triangle, 10, 1))
    stepper = eop.Stepper(flow, 1e-4)
    solver, renewals = stepper._evolution.integrator.solver.current, []
    renew = solver.renew
    solver.renew = lambda *arguments: (renewals.append(1), renew(*arguments))
    assert stepper.run(1e-2).iterations.mean() < 4
    assert len(renewals) <= 3


@pytest.mark.parametrize("cells", [24, 20, 28])
@pytest.mark.long
def test_a_region_without_mobility_stays_frozen(cells):
    c = field(cells=cells, degree=3)
    mobility = fem.Function(fem.functionspace(c.function_space.mesh, ("DG", 0)))
    mobility.interpolate(lambda x: 1.0 * (x[0] < 0.5))
    frozen = c.function_space.tabulate_dof_coordinates()[:, 0] > 0.51
    before = c.x.array[frozen]
    flow = eop.GradientFlow(double_well(c), c, conserved=True, mobility=mobility)
    stepper = eop.Stepper(flow, 1e-3, tolerance=1e-4)
    assert any(stepper.step(1000).t == 1000 for _ in range(400))
    assert largest(c.x.array[frozen] - before) < 1e-5


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}, {"cycle_pc_type": "gamg"}])
def test_a_field_in_tiny_units_is_solved_as_well_as_its_partner(options):
    def scaled_run(unit):
        c = field()
        d = sibling(c, lambda x: unit * np.cos(3 * np.pi * x[0]))
        energy = double_well(c) + double_well(d / unit) + c * d / unit * dx
        flow = eop.GradientFlow(energy, [c, d], conserved=True, mobility=[0.01, unit**2])
        eop.Stepper(flow, 1e-3, petsc_options=options).run(0.05)
        return owned(d) / unit

    assert largest(scaled_run(1e-9) - scaled_run(1.0)) < 1e-7


@pytest.mark.parametrize(
    "options", [EXACT | {"ksp_type": "gmres"}, GENERAL], ids=["fast", "general"]
)
def test_an_interrupted_solve_can_be_repeated(options, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    flow = FLOWS["cahn_hilliard"](field())
    stepper = eop.Stepper(flow, 1e-3, petsc_options=options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(krylov.Shell, "mult", interrupt)
        stepper.step()
    stepper.run(6e-3)
    assert largest(owned(flow.phi) - run(FLOWS["cahn_hilliard"](field()), options)[0]) < 1e-12


def test_a_field_may_decay_until_it_underflows():
    c = field(cells=4)
    flow = eop.GradientFlow((c**2 + slope(c)) * dx, c)
    eop.Stepper(flow, 20, scheme="bdf1", petsc_options={"pc_type": "lu"}).run(3000)
    assert largest(owned(c)) < 1e-130


@pytest.mark.parallel
def test_a_held_boundary_may_have_no_mobility():
    c = field(values=lambda x: 1 - x[0] ** 2)
    held = fem.dirichletbc(1.0, dofs_at(c, 0), c.function_space)
    flow = eop.GradientFlow(double_well(c), c, mobility=1 - c**2, bcs=[held])
    assert np.diff(eop.Stepper(flow, 0.05).run(1).energy).max() < 0


def test_a_singular_mobility_keeps_the_sum_of_its_fields():
    c = field(cells=20)
    d = sibling(c, lambda x: 0.1 + 0 * x[0])
    total = owned(c) + owned(d)
    energy = double_well(c) + (d**2 + slope(d) / 100) * dx
    flow = eop.GradientFlow(energy, [c, d], conserved=True, mobility=[[1, -1], [-1, 1]])
    eop.Stepper(flow, 1e-3, tolerance=1e-5).run(1)
    assert largest(owned(c) + owned(d) - total) < 1e-4
