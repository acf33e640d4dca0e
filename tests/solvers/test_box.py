"""The box path with held sides, on several ranks, and in single precision."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import EXACT, GENERAL, double_well, field, largest, owned, slope, unwarned
from ufl import div, dx, grad

import fem_eop as eop
from fem_eop import _sizes

pytestmark = unwarned
LEFT, RIGHT, BOTTOM, TOP = (0, 0), (0, 1), (1, 0), (1, 1)
# The sides at which φ has a value, and those at which μ has one.
SIDES = {
    "none": ([], []),
    "phi": ([LEFT], []),
    "mu": ([], [TOP]),
    "both": ([BOTTOM], [BOTTOM]),
    "opposite": ([LEFT], [RIGHT]),
    "meeting": ([LEFT, RIGHT, TOP], [BOTTOM, TOP]),
}


@pytest.fixture(autouse=True)
def single_precision_at_any_size(monkeypatch):
    monkeypatch.setattr(_sizes, "SINGLE_PRECISION_BOX", 0)


def on(c, sides, value):
    def marker(x):
        return np.any([np.isclose(x[axis], end) for axis, end in sides], axis=0)

    space = c.function_space
    return (
        [fem.dirichletbc(value, fem.locate_dofs_geometrical(space, marker), space)] if sides else []
    )


def solved(flow, options, dt=1e-3, **keywords):
    """The field and μ after some steps, the last solver, and the last step's iterations."""
    stepper = eop.Stepper(flow, dt, petsc_options=options, **keywords)
    iterations = stepper.run(4 * dt).iterations[-1]
    values = np.append(owned(flow.phi), owned(flow.mu))
    return values, type(stepper._evolution.integrator.solver.current).__name__, iterations


def assert_agrees_with_lu(build, **options):
    fast, general = solved(build(), EXACT | options), solved(build(), GENERAL)
    assert fast[1] == "BoxSolver"
    assert largest(fast[0] - general[0]) < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("kind", SIDES)
@pytest.mark.parametrize(("cell", "cells"), [(CellType.quadrilateral, 5), (CellType.hexahedron, 3)])
def test_a_mixture_with_held_sides_agrees_with_lu(kind, cell, cells):
    def build():
        c, (for_phi, for_mu) = field(cell, cells, 2), SIDES[kind]
        held = {"bcs": on(c, for_phi, 0.3), "mu_bcs": on(c, for_mu, 0.1)}
        return eop.GradientFlow(double_well(c), c, conserved=True, **held)

    assert_agrees_with_lu(build)


@pytest.mark.parallel
@pytest.mark.parametrize("model", ["allen_cahn", "varying", "laplacian"])
def test_other_flows_with_held_sides_agree_with_lu(model):
    def build():
        c = field(CellType.quadrilateral, 5, 3)
        energy = (
            double_well(c) + div(grad(c)) ** 2 / 1e4 * dx
            if model == "laplacian"
            else double_well(c)
        )
        others = {"conserved": True, "mobility": 1 + c**2} if model == "varying" else {}
        return eop.GradientFlow(energy, c, bcs=on(c, [LEFT, TOP], 0.3), **others)

    assert_agrees_with_lu(build)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", SIDES)
@pytest.mark.parametrize("with_ffts", [False, True])
def test_the_preconditioner_is_exact_with_held_sides(kind, with_ffts, monkeypatch):
    if with_ffts:
        monkeypatch.setattr(_sizes, "FFT_ON_LINES", 4)
    c, (for_phi, for_mu) = field(CellType.quadrilateral, 5, 3), SIDES[kind]
    held = {"bcs": on(c, for_phi, 0.3), "mu_bcs": on(c, for_mu, 0.1)}
    flow = eop.GradientFlow((c**2 + slope(c) / 50) * dx, c, conserved=True, **held)
    assert solved(flow, {"ksp_type": "gmres"})[1:] == ("BoxSolver", 1)


@pytest.mark.parallel
def test_a_part_of_a_side_takes_the_general_path():
    c = field(CellType.quadrilateral, 4, 2)
    dofs = fem.locate_dofs_geometrical(c.function_space, lambda x: (x[0] < 1e-9) & (x[1] < 0.6))
    flow = eop.GradientFlow(double_well(c), c, bcs=[fem.dirichletbc(0.3, dofs, c.function_space)])
    assert solved(flow, {})[1] == "Frontal"


@pytest.mark.parallel
def test_each_rank_holds_only_its_share_of_the_field():
    c = field(CellType.hexahedron, 4, 2, periodic=True)
    stepper = eop.Stepper(eop.GradientFlow(double_well(c), c), 1e-3)
    basis, ranks = (
        stepper._evolution.integrator.solver.current._frames[0].basis,
        c.function_space.mesh.comm.size,
    )
    assert basis.grid.slabs.size == 8**3 / ranks
    assert np.prod(basis.shape) * ranks == np.prod(basis.whole)


@pytest.mark.parallel
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_beyond_single_precision_change_nothing(unit):
    def run(unit):
        c = field(CellType.quadrilateral, 5, 3)
        c.x.array[:] *= unit
        flow = eop.GradientFlow(unit * double_well(c / unit), c, conserved=True, mobility=unit)
        solved(flow, {})
        return owned(c) / unit

    assert largest(run(unit) - run(1.0)) < 1e-7


@pytest.mark.parallel
def test_a_search_that_saves_memory_finds_the_same_rate(monkeypatch):
    def run():
        c = field(CellType.quadrilateral, 6, 3, lambda x: 0 * x[0])
        eop.add_noise(c, 1e-4, seed=1)
        flow = eop.GradientFlow(double_well(c, 1e-3), c, conserved=True)
        stepper = eop.Stepper(flow, 1e-5, tolerance=1e-4)
        stepper.step()
        return stepper._evolution.plan.stability.rate

    expected = run()
    monkeypatch.setattr(_sizes, "SAVING_MEMORY", 0)
    assert run() == pytest.approx(expected, rel=1e-4)
    # No wave grows faster than 1/4κ.
    assert 0.95 < expected * 4e-3 < 1


@pytest.mark.parallel
def test_restarted_cycles_agree_with_lu():
    assert_agrees_with_lu(
        lambda: eop.cahn_hilliard(field(CellType.quadrilateral, 5, 3), alpha0=0.01, epsilon=0.1),
        ksp_gmres_restart=2,
    )


@pytest.mark.parametrize("dt", [1e-6, 1e-3, 1.0])
def test_single_precision_leaves_no_noise_in_the_dissipation(dt):
    def dissipation(options):
        c = field(cells=40, degree=6, values=lambda x: 0.9 + np.cos(np.pi * x[0]) / 50)
        flow = eop.GradientFlow(double_well(c), c, conserved=True)
        return eop.Stepper(flow, dt, petsc_options=options).step().dissipation

    assert dissipation({"ksp_rtol": 1e-4}) == pytest.approx(dissipation(GENERAL), rel=1e-3)


def test_a_wild_guess_does_not_loosen_the_solve():
    def step(factor):
        c = field(cells=20, degree=3)
        stepper = eop.Stepper(eop.GradientFlow(double_well(c), c, conserved=True), 1e-3)
        stepper.step()
        stepper._evolution.integrator.solver._guess._weights *= factor
        stepper.step()
        return owned(c)

    assert largest(step(1e9) - step(1.0)) < 1e-7


@pytest.mark.long
def test_more_ranks_than_layers_of_nodes_agree_with_one(run_on_ranks):
    source = """
        import fem_eop as eop, numpy as np
        from dolfinx import fem
        from dolfinx.mesh import CellType

        for cells, kind in (((5, 1), None), ((1, 5), None), ((1, 1), CellType.triangle)):
            mesh = eop.box((0, 0), (1, 1), cells, cell_type=kind)
            c = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
            c.interpolate(lambda x: np.cos(3 * x[0] + x[1]) / 2)
            flow = eop.cahn_hilliard(c, alpha0=0.1, epsilon=0.5)
            history = eop.Stepper(flow, 1e-3, petsc_options={"ksp_rtol": 1e-12}).run(4e-3)
            if mesh.comm.rank == 0:
                print(history.energy[-1])
    """
    one, three = (np.array(run_on_ranks(ranks, source).split(), float) for ranks in (1, 3))
    assert three == pytest.approx(one, rel=1e-10)
