"""The user owns the Functions and the loop."""

import gc
import resource
import weakref
from contextlib import suppress

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, jit
from dolfinx.mesh import CellType
from petsc4py import PETSc
from problems import (
    EXACT,
    GENERAL,
    ORDERS,
    double_well,
    ends,
    field,
    integral,
    largest,
    owned,
    sibling,
    slope,
    unwarned,
    wavy,
)
from ufl import dx

import fem_eop as eop

paths = pytest.mark.parametrize("options", [EXACT, GENERAL], ids=["fast", "general"])


def adjustable(c, under_root=False):
    constants = [fem.Constant(c.function_space.mesh, value) for value in (1.0, 0.01, 0.05)]
    depth, kappa, mobility = constants
    well = (c**2 - depth) ** 2 / 4 + under_root * depth * ufl.cos(c) / 5
    flow = eop.GradientFlow((well + kappa * slope(c)) * dx, c, conserved=True, mobility=mobility)
    return flow, constants


@pytest.mark.parallel(long=True)
@paths
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("tolerance", [None, 1e-4])
def test_an_edited_field_starts_afresh(options, scheme, tolerance):
    keywords = {"scheme": scheme, "tolerance": tolerance, "petsc_options": options}
    c = field()
    stepper = eop.Stepper(adjustable(c, True)[0], 0.01, **keywords)
    stepper.run(0.1)
    if c.function_space.mesh.comm.rank == 0:
        c.x.array[: len(owned(c))] *= 1.01
    fresh = sibling(c, c)
    edited = stepper.run(0.2)
    expected = eop.Stepper(adjustable(fresh, True)[0], 0.01, **keywords).run(0.1)
    assert largest(owned(c) - owned(fresh)) < 1e-10
    assert edited.energy == pytest.approx(expected.energy, rel=1e-10)


@pytest.mark.parallel(long=True)
@pytest.mark.filterwarnings("error")
@paths
@pytest.mark.parametrize("correction", ["eop", "none"])
@pytest.mark.parametrize(("which", "under_root"), [(0, False), (0, True), (1, False), (2, False)])
@pytest.mark.sampled(3)
@pytest.mark.long
def test_after_a_constant_jumps_the_run_converges_to_a_fresh_one(
    options, correction, which, under_root
):
    def gap(dt):
        c = field()
        flow, constants = adjustable(c, under_root)
        stepper = eop.Stepper(flow, dt, correction=correction, petsc_options=options)
        stepper.run(0.1)
        fresh = sibling(c, c)
        fresh_flow, fresh_constants = adjustable(fresh, under_root)
        for each in (constants, fresh_constants):
            each[which].value *= 1.5
        stepper.run(0.3)
        eop.Stepper(fresh_flow, dt, correction=correction, petsc_options=options).run(0.2)
        return largest(owned(c) - owned(fresh))

    coarse, fine = gap(0.005), gap(0.0025)
    assert 0.9 < np.log2(coarse / fine) < 2.1
    assert fine < 2e-3


def test_a_history_starts_with_the_energy_at_the_present_coefficients():
    flow, (depth, *_) = adjustable(field(values=lambda x: 1 + 0 * x[0]))
    stepper = eop.Stepper(flow, 0.01)
    depth.value = 3.0
    assert stepper.run(0.01).energy == pytest.approx([1, 1])


def test_a_changed_function_takes_effect_and_compiles_nothing(monkeypatch):
    c = field(CellType.triangle, 3, 1, values=lambda x: 0.5 + 0 * x[0])
    target = sibling(c, lambda x: 1 + 0 * x[0])
    stepper = eop.Stepper(eop.GradientFlow(((c**2 - target) ** 2 + slope(c)) * dx, c), 0.02)
    stepper.run(3)
    monkeypatch.setattr(jit, "ffcx_jit", None)
    target.x.array[:] = 1.21
    stepper.run(6.013)
    assert largest(owned(c) - 1.1) < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("cell", [CellType.triangle, CellType.quadrilateral])
def test_mu_is_the_chemical_potential(cell):
    c = field(cell, 8, 4, periodic=True)
    flow = eop.GradientFlow(double_well(c), c, conserved=True, mobility=1e-3)
    stepper = eop.Stepper(flow, 1e-3)
    x = ufl.SpatialCoordinate(c.function_space.mesh)
    wave = 0.5 * ufl.cos(2 * np.pi * x[0]) * ufl.cos(2 * np.pi * x[1])
    exact = (0.1 + wave) ** 3 - 0.1 - wave + 0.08 * np.pi**2 * wave
    for _ in range(2):
        assert integral((flow.mu - exact) ** 2 * dx(degree=8)) < 1e-5
        stepper.step()


@unwarned
@pytest.mark.parallel
@pytest.mark.parametrize("cell", [CellType.triangle, CellType.quadrilateral])
def test_q_holds_the_auxiliaries(cell):
    c = field(cell, 4, 2, values=lambda x: 1 + x[0])
    energy = double_well(c) + c**4 * ends(c.function_space.mesh)(2)
    bulk, wall = eop.Stepper(eop.GradientFlow(energy, c), 0.1).q
    x = bulk.function_space.tabulate_dof_coordinates()[:, 0]
    assert bulk.x.array == pytest.approx((1 + x) ** 2 - 1)
    assert largest(wall.x.array) == pytest.approx(4)


@pytest.mark.parallel
def test_steppers_do_not_disturb_each_other_or_the_users_options():
    def stepper(comm, **options):
        c = field(CellType.triangle, 5, 1, comm=comm)
        flow = eop.GradientFlow(double_well(c, 0.1), c, conserved=True)
        return eop.Stepper(flow, 1e-4, petsc_options=options, petsc_options_prefix="shared_")

    database = PETSc.Options()
    database["ksp_max_it"], database["shared_ksp_rtol"] = 0, 1e-12
    try:
        alone = stepper(MPI.COMM_WORLD).run(1e-3).energy[1:]
        first, loose = stepper(MPI.COMM_WORLD), stepper(MPI.COMM_WORLD, ksp_rtol=0.1)
        own = stepper(MPI.COMM_SELF)
        for energy in alone:
            loose.step()
            assert first.step().energy == energy
            if MPI.COMM_WORLD.rank == 0:
                assert own.step().energy == pytest.approx(energy, rel=1e-10)
        assert (database.getInt("ksp_max_it"), database.getReal("shared_ksp_rtol")) == (0, 1e-12)
    finally:
        del database["ksp_max_it"], database["shared_ksp_rtol"]


def test_the_two_lines_for_a_mixed_space_work():
    space = field().function_space
    u = fem.Function(
        fem.functionspace(space.mesh, basix.ufl.mixed_element([space.ufl_element()] * 2))
    )
    u.sub(0).interpolate(wavy)
    phi = u.sub(0).collapse()
    record = eop.Stepper(eop.GradientFlow(double_well(phi), phi), 0.1).step()
    u.sub(0).interpolate(phi)
    assert integral(u[0] * dx) == pytest.approx(record.mass)


@pytest.mark.parallel
def test_compiler_options_are_left_as_given():
    options, c = {"table_atol": 1e-12}, field()
    with eop.Stepper(adjustable(c)[0], 0.01, form_compiler_options=options) as stepper:
        stepper.step()
    assert options == {"table_atol": 1e-12}
    assert stepper.step().t == 0.02


@unwarned
@pytest.mark.parallel
@pytest.mark.parametrize("cell", [CellType.triangle, CellType.quadrilateral])
def test_dropped_steppers_free_their_memory(cell):
    def resident():
        with open("/proc/self/statm") as counts:  # noqa: PTH123
            return int(counts.read().split()[1]) * resource.getpagesize()

    c = field(cell, 30, 1)
    flow, sizes = eop.molecular_beam_epitaxy(c, epsilon=0.1), []
    for _ in range(14):
        stepper = eop.Stepper(flow, 1e-4)
        stepper.step()
        if len(sizes) == 1 and cell == CellType.triangle:
            stepper.weak_form()
        space = weakref.ref(stepper._evolution.integrator.space)
        del stepper
        assert space() is None, "a reference cycle would keep it until the next collection"
        gc.collect(0)
        sizes.append(resident())
    assert sizes[-1] - sizes[3] < 8e6


def free_communicators():
    gc.collect()
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 3000:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"cycle_pc_type": "gamg"}], ids=["lu", "multigrid"])
def test_a_sweep_over_meshes_uses_up_no_communicators(options):
    """MPICH has 2048 of them, and aborts when they are gone."""
    counts = []
    for _ in range(2):
        for _ in range(4):
            c = field(CellType.triangle, 6, 1)
            eop.Stepper(eop.GradientFlow(double_well(c), c), 1e-3, petsc_options=options).step()
        counts.append(free_communicators())
    assert counts[1] >= counts[0]
