"""Thermal noise has Boltzmann's variances, and one path for each seed."""

import json
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import EXACT, dofs_at, double_well, field, largest, owned, sibling, slope
from ufl import dx

import fem_eop as eop

pytestmark = pytest.mark.filterwarnings("error::fem_eop.ConsistencyWarning")
KT = 0.3


def zero(x):
    return 0 * x[0]


def spring(c):
    return (c**2 + slope(c) / 200) / 2 * dx


def energy_of_a_dof(flow, dt, steps, held=0, **keywords):
    """In units of kT/2, once the start is forgotten."""
    history = eop.Stepper(flow, dt, **({"scheme": "cn"} | keywords)).run(dt * steps)
    dofs = sum(f.function_space.dofmap.index_map.size_global for f in flow._problem.fields) - held
    return history.energy[steps // 4 :].mean() / (dofs * KT / 2), history


@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.parametrize("cell", [CellType.triangle, CellType.quadrilateral])
def test_equipartition(cell, conserved):
    c = field(cell, 10, 2, zero)
    flow = eop.GradientFlow(spring(c), c, conserved=conserved, mobility=2, temperature=KT)
    share, history = energy_of_a_dof(flow, 3e-4 if conserved else 0.1, 300, held=conserved)
    assert share == pytest.approx(1, abs=0.02)
    assert not conserved or np.abs(history.mass).max() < 1e-13


def test_equipartition_with_coupled_mobilities_a_weight_and_a_held_wall():
    a = field(cells=100, values=zero)
    b, r = sibling(a, zero), ufl.SpatialCoordinate(a.function_space.mesh)[0]
    flow = eop.GradientFlow(
        (a**2 + b**2 + a * b + (slope(a) + slope(b)) / 1e5) * dx,
        [a, b],
        mobility=[[1 + r, 0.8], [0.8, 2]],
        temperature=KT,
        weight=r**2,
        bcs=[[fem.dirichletbc(0.0, dofs_at(a, 1), a.function_space)], []],
    )
    assert energy_of_a_dof(flow, 0.2, 300, held=1)[0] == pytest.approx(1, abs=0.02)


@pytest.mark.long
def test_equipartition_with_a_tensor():
    c = field(CellType.quadrilateral, 10, 2, zero, periodic=True)
    mobility = ufl.as_matrix([[2, 1], [1, 1]])
    flow = eop.GradientFlow(spring(c), c, conserved=True, mobility=mobility, temperature=KT)
    assert energy_of_a_dof(flow, 1e-3, 300, held=1)[0] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("scheme", ["bdf1", "bdf2", "cn"])
def test_a_free_field_diffuses_at_einsteins_rate_with_uneven_steps(scheme):
    c = field(cells=20_000, degree=1, values=zero)
    flow = eop.GradientFlow(1e-9 * c**2 * dx, c, mobility=3, temperature=KT)
    stepper = eop.Stepper(flow, 0.1, scheme=scheme)
    stepper.run(0.6, times=[0.13, 0.3, 0.3001, 0.41])
    assert np.var(owned(c)) / 20_000 == pytest.approx(2 * 3 * KT * 0.6, rel=0.03)


@pytest.mark.long
def test_the_structure_factor():
    c = field(cells=1024, degree=1, values=zero, periodic=True)
    order, spectra = np.argsort(c.function_space.tabulate_dof_coordinates()[:, 0] % 1), []
    flow = eop.GradientFlow((c**2 + slope(c) / 1e5) * dx, c, conserved=True, temperature=KT)
    stepper = eop.Stepper(flow, 5e-6, scheme="cn")
    stepper.run(3e-3, callback=lambda _: spectra.append(np.abs(np.fft.rfft(c.x.array[order]))))
    k = 2048 * np.sin(np.pi * np.arange(513) / 1024)
    ratio = np.mean(np.square(spectra[100:]), axis=0) / 1024**2 * (2 + 2 * k**2 / 1e5) / KT
    assert ratio[20:180].reshape(4, -1).mean(axis=1) == pytest.approx(1, abs=0.05)


def mixture(**keywords):
    c = field(CellType.triangle, 6, 2, periodic=(True, False))
    keywords = {"conserved": True, "mobility": 1 + c**2, "temperature": 1e-4} | keywords
    return eop.GradientFlow(double_well(c), c, **keywords)


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["bdf2", "cn"])
def test_a_path_goes_on_across_a_restart_and_keeps_the_mass(scheme, shared_path):
    flows = mixture(), mixture(), mixture()
    first, second, other = (
        eop.Stepper(flow, 1e-3, scheme=scheme, seed=seed, petsc_options=EXACT)
        for flow, seed in zip(flows, (5, 5, 6), strict=True)
    )
    first.run(4e-3)
    first.save(shared_path / "state")
    for stepper in (second, other):
        stepper.load(shared_path / "state")
    histories = [stepper.run(0.01) for stepper in (first, second, other)]
    assert largest(owned(flows[0].phi) - owned(flows[1].phi)) < 1e-10
    assert largest(owned(flows[0].phi) - owned(flows[2].phi)) > 1e-2
    assert np.ptp([history.mass for history in histories]) < 1e-14


def test_an_edit_does_not_start_the_path_again():
    def kicks(is_edited):
        c, result = field(values=zero), []
        stepper = eop.Stepper(eop.GradientFlow(1e-12 * c**2 * dx, c, temperature=KT), 0.1)
        for _ in range(3):
            c.x.array[:] += is_edited
            before = owned(c)
            stepper.step()
            result.append(owned(c) - before)
        return np.array(result)

    assert kicks(True) == pytest.approx(kicks(False), abs=1e-6)


@pytest.mark.long
def test_one_two_and_three_ranks_take_one_path_and_measure_it_alike(run_on_ranks):
    source = """
        import json, sys
        sys.path.insert(0, sys.argv[1])
        import fem_eop as eop
        import numpy as np, ufl
        from dolfinx.mesh import CellType
        from problems import EXACT, double_well, field

        def drops(x):
            near = np.hypot(*((x[:2] - [[0.03], [0.98]] + 0.5) % 1 - 0.5))
            return np.tanh(np.maximum(0.3 - near, 0.15 - np.hypot(*(x[:2] - 0.5))) / 0.05)

        results, points = [], [[0, 0], [0.5, 0.5], [0.31, 0.77], [1, 0.25]]
        for cell in (CellType.triangle, CellType.quadrilateral):
            c = field(cell, 8, 2, drops, periodic=True)
            flow = eop.GradientFlow(double_well(c), c, conserved=True, temperature=1e-5)
            eop.Stepper(flow, 1e-5, petsc_options=EXACT).run(5e-5)
            found = eop.regions(c, 0)
            assert len(found) == 2
            parts = [found.sizes, found.centres, *(eop.probe(f, points) for f in (c, ufl.grad(c)))]
            results += np.concatenate([part.ravel() for part in parts]).tolist()
        if c.function_space.mesh.comm.rank == 0:
            print(json.dumps(results))
    """
    tests = Path(__file__).parents[1]
    one, *others = (json.loads(run_on_ranks(n, source, tests)) for n in (1, 2, 3))
    assert others == [pytest.approx(one, abs=1e-9)] * 2


def test_a_temperature_of_zero_is_no_noise():
    flows = mixture(temperature=0), mixture(temperature=None)
    first, second = (eop.Stepper(flow, 1e-3, tolerance=1e-2).run(0.01) for flow in flows)
    assert list(first.energy) == list(second.energy)


def test_a_step_that_outruns_an_instability_warns():
    with pytest.warns(eop.ConsistencyWarning, match="ripple"):
        eop.Stepper(mixture(), 0.5).run(1)
    c = field()
    with pytest.warns(eop.ConsistencyWarning, match="Shorten dt[.]"):
        eop.Stepper(eop.GradientFlow(spring(c), c, source=-30 * c, temperature=KT), 0.1).step()


@pytest.mark.parallel
def test_misuse_is_refused_by_name():
    with pytest.raises(ValueError, match="needs a fixed step, since"):
        eop.Stepper(mixture(), 1e-3, tolerance=1e-3)
    with pytest.raises(ValueError, match="cannot be negative"):
        mixture(temperature=-1)
    for seed, error in ((-1, ValueError), (0.5, TypeError)):
        with pytest.raises(error, match="seed"):
            eop.Stepper(mixture(), 1e-3, seed=seed)
    c = field()
    kT = fem.Constant(c.function_space.mesh, 1e-4)
    stepper = eop.Stepper(eop.GradientFlow(double_well(c), c, temperature=kT), 1e-3)
    stepper.step()
    before, kT.value = owned(c), -1e-4
    with pytest.raises(eop.StepError, match="temperature is negative"):
        stepper.step()
    assert np.array_equal(owned(c), before)
