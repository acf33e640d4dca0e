"""Runs on meshes that adapt, against exact laws and against fine fixed meshes."""

import gc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import CellType, locate_entities_boundary
from drops import builder, coarsest, drop, phase, shrinking, well
from problems import EXACT, ends, integral, largest, owned
from ufl import div, dx, grad

import fem_eop as eop
from fem_eop.adapt import sizing
from fem_eop.flow import problem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def remeshes(history):
    return np.count_nonzero(np.diff(history.nodes))


@pytest.mark.parallel(long=True)
def test_a_circle_across_a_periodic_corner_shrinks_by_its_law():
    flow = eop.AdaptiveFlow(
        builder(drop([3, -2], 24, 128)), coarsest(128, periodic=True), min_size=2
    )
    history = eop.Stepper(flow, 0.1, scheme="auto", tolerance=1e-4).run(150, times=[5])
    areas = (history.mass[np.isin(history.t, [5, 150])] + 128**2) / 2
    assert (areas[0] - areas[1]) / 145 == pytest.approx(2 * np.pi, rel=0.005)
    assert remeshes(history) >= 1
    assert history.nodes[-1] < history.nodes[0] < (128 * 3 / 2) ** 2 / 3
    assert np.diff(history.energy).max() < 0


@pytest.mark.parallel(long=True)
def test_the_mesh_is_nearly_the_coarsest_once_the_drop_is_gone():
    flow = shrinking(radius=5)
    assert eop.Stepper(flow, 0.1, tolerance=1e-3, dt_max=2).run(80).nodes[-1] < 1.5 * 10**2


@pytest.mark.parallel
def test_a_field_that_does_not_change_keeps_its_mesh():
    flow = eop.AdaptiveFlow(builder(drop([0], 20), conserved=True), coarsest(64, 1), min_size=1)
    first = flow.mesh
    eop.Stepper(flow, 0.1, tolerance=1e-4).run(1e4)
    assert flow.mesh is first


def held(phi, value, at):
    space, mesh = phi.function_space, phi.function_space.mesh
    facets = locate_entities_boundary(mesh, mesh.topology.dim - 1, lambda x: np.isclose(x[0], at))
    return [
        fem.dirichletbc(
            value, fem.locate_dofs_topological(space, mesh.topology.dim - 1, facets), space
        )
    ]


def pushed(phi, mesh):
    return eop.GradientFlow((well(phi) - 0.3 * (phi - phi**3 / 3)) * dx, phi)


def carried(phi, mesh):
    keywords = {"conserved": True, "bcs": held(phi, 1.0, 0), "mu_bcs": held(phi, 0.0, 0)}
    return eop.GradientFlow(well(phi) * dx, phi, velocity=ufl.as_vector([0.4]), **keywords)


def bent(phi, mesh):
    density = well(phi) + div(grad(phi)) ** 2 / 20 - 0.3 * (phi - phi**3 / 3)
    return eop.GradientFlow(density * dx + phi**2 / 20 * ufl.ds, phi)


def melting(phi, mesh):
    U = phase(mesh, lambda x: -1.5 + 0 * x[0], name="U")
    density = well(phi) + 0.4 * eop.frozen(U) * (phi - phi**3 / 3) + grad(U) ** 2
    return eop.GradientFlow(density * dx, [phi, U], source=[None, eop.rate(phi) / 2])


def strained(phi, mesh):
    u, mean = phase(mesh, lambda x: 0 * x[0], name="u"), fem.Constant(mesh, 0.0)
    density = (
        well(phi) - 0.3 * (phi - phi**3 / 3) + (u.dx(0) - phi / 9) ** 2 + (mean - phi / 9) ** 2
    )
    return eop.GradientFlow(
        density * dx, phi, equilibrium=[u, mean], equilibrium_bcs=[held(u, 0.0, 0), []]
    )


def spherical(phi, mesh):
    weight = ufl.SpatialCoordinate(mesh)[0] ** 2
    return eop.GradientFlow((well(phi) - 0.4 * (phi - phi**3 / 3)) * dx, phi, weight=weight)


def constrained(phi, mesh):
    keywords = {"velocity": ufl.as_vector([0.4]), "bcs": held(phi, 1.0, 0)}
    return eop.GradientFlow(well(phi) * dx, phi, constraints=[grad(phi) ** 2 * dx], **keywords)


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize(
    ("state", "keywords"),
    [
        *(
            (each, {"scheme": "auto", "tolerance": 1e-4})
            for each in (pushed, carried, bent, melting, strained, spherical, constrained)
        ),
        (pushed, {"scheme": "cn"}),
        (pushed, {"scheme": "bdf1", "correction": "req"}),
        (pushed, {"scheme": "bdf2", "correction": "none"}),
    ],
    ids=lambda x: getattr(x, "__name__", None) or x["scheme"],
)
@pytest.mark.filterwarnings("ignore::fem_eop.ConsistencyWarning")
@pytest.mark.sampled(3)
def test_a_front_moves_as_on_a_fine_mesh(state, keywords):
    def build(mesh):
        return state(phase(mesh, drop([0], 15)), mesh)

    flows = eop.AdaptiveFlow(build, coarsest(96, 1), min_size=1), build(coarsest(96, 1, cells=96))
    ours, fine = (eop.Stepper(flow, 0.1, **keywords).run(30) for flow in flows)
    points = np.linspace(0, 96, 500)[:, None]
    found, expected = (eop.probe(flow._problem.fields[0], points) for flow in flows)
    assert np.abs(found - expected).max() < (0.02 if "correction" in keywords else 0.005)
    assert remeshes(ours) >= 2
    assert len(ours) < 1.3 * len(fine)


@pytest.mark.parallel
def test_a_remesh_keeps_mass_constraints_energy_history_and_step(monkeypatch):
    def build(mesh):
        phi, c = phase(mesh, drop([0, 0], 9)), phase(mesh, drop([0, 0], 7), name="c")
        energy = (well(phi) + well(c)) * dx
        return eop.GradientFlow(
            energy, [phi, c], conserved=[False, True], constraints=[phi**3 * dx]
        )

    flow = eop.AdaptiveFlow(build, coarsest(48), min_size=2)
    stepper = eop.Stepper(flow, 0.1, tolerance=1e-4)
    stepper.run(1)
    evolution = stepper._driver
    before, plan = evolution.present.state, evolution.present.plan
    constraint = evolution.present.integrator.constraints.values(before.levels[0].u)
    monkeypatch.setattr(problem, "split", None)
    evolution._move(
        lambda: flow._sizing.at_least(flow._present.leaves, flow._present.leaves.depths.clip(6, 8))
    )
    after = evolution.present.state
    assert (after.spans, evolution.present.plan) == (before.spans, plan)
    assert after.levels[0].u.shape != before.levels[0].u.shape or flow.mesh.comm.size > 1
    assert after.levels[0].energy == pytest.approx(before.levels[0].energy, rel=1e-3)
    for old, new in zip(before.levels, after.levels, strict=True):
        assert new.mass[1] == pytest.approx(old.mass[1], rel=1e-14)
    assert evolution.present.integrator.constraints.values(after.levels[0].u) == pytest.approx(
        constraint, rel=1e-13
    )


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::fem_eop.ConsistencyWarning")
def test_no_front_leaves_the_fine_cells_in_a_long_step():
    def build(mesh):
        phi = phase(mesh, drop([0], 15))
        return eop.GradientFlow(well(phi) * dx, phi, source=30 * (drop_at(mesh, 70) - phi))

    def drop_at(mesh, radius):
        return ufl.tanh((radius - ufl.SpatialCoordinate(mesh)[0]) / 2**0.5)

    flows = eop.AdaptiveFlow(build, coarsest(96, 1), min_size=1), build(coarsest(96, 1, cells=96))
    for flow in flows:
        eop.Stepper(flow, 0.03).step()
    found, expected = (eop.probe(flow.phi, np.linspace(0, 96, 500)[:, None]) for flow in flows)
    assert np.abs(found - expected).max() < 0.005


@pytest.mark.parallel(long=True)
def test_a_small_drop_in_a_coarse_cell_is_found_at_the_start_and_by_an_edit():
    flow = eop.AdaptiveFlow(builder(drop([101, 57], 5)), coarsest(256, cells=1), min_size=2)
    stepper = eop.Stepper(flow, 0.01, tolerance=1e-4)
    stepper.run(0.1)

    def add_seed(flow):
        seed = phase(flow.mesh, drop([180, 211], 4))
        flow.phi.x.array[:] = np.maximum(flow.phi.x.array, seed.x.array)

    flow.edit(add_seed)
    history = stepper.run(0.2)
    radii = np.sqrt(eop.regions(flow.phi, 0).sizes / np.pi)
    assert radii == pytest.approx(np.sqrt([25 - 0.4, 16 - 0.2]), rel=0.01)
    assert history.t[0] == 0.1
    assert history.nodes.max() < 15_000


@pytest.mark.parallel(long=True)
def test_constants_of_the_coarsest_mesh_serve_on_all(shared_path):
    base = coarsest(96, 1)
    time, push = fem.Constant(base, 0.0), fem.Constant(base, 0.0)

    def build(mesh):
        phi = phase(mesh, drop([0], 15))
        energy = (well(phi) - push * (phi - phi**3 / 3)) * dx(mesh)
        return eop.GradientFlow(
            energy,
            phi,
            source=time / 300 * (1 - phi**2),
            mobility=1 + 1e-12 * time * ufl.SpatialCoordinate(mesh)[0],
        )

    flow = eop.AdaptiveFlow(build, base, min_size=1)
    observe = {"pushed": lambda flow: push * (1 + flow.phi) / 2 * dx(flow.mesh)}
    stepper = eop.Stepper(
        flow,
        0.1,
        scheme="auto",
        tolerance=1e-5,
        time=time,
        observe=observe,
        fields={"a": lambda flow: push * flow.phi},
    )
    push.value = 0.2
    # A push f(1 − φ²) moves the front at √2 f, with its shape unchanged.
    assert stepper.run(30, output=shared_path)["pushed"][-1] / 0.2 == pytest.approx(
        15 + 2**0.5 * (6 + 1.5), rel=1e-3
    )


@pytest.mark.parallel(long=True)
def test_tagged_walls_and_values_that_vary_follow_the_mesh():
    def build(data):
        phi = phase(data.mesh, lambda x: np.tanh((8 + np.cos(x[1] / 4) - x[0]) / 2**0.5))
        values, ds = (
            phase(data.mesh, drop([0, 0], 40)),
            ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags),
        )
        dofs = fem.locate_dofs_topological(phi.function_space, 1, data.facet_tags.find(1))
        energy = (well(phi) - 0.3 * (phi - phi**3 / 3)) * dx + phi / 50 * ds(2)
        return eop.GradientFlow(energy, phi, bcs=[fem.dirichletbc(values, dofs)])

    def tagged(cells):
        mesh = coarsest(1, cells=cells)
        tags = ends(mesh).subdomain_data()
        mesh.geometry.x[:] *= 32
        return MeshData(mesh, None, tags, None, None, {})

    flows = eop.AdaptiveFlow(build, tagged(2), min_size=2), build(tagged(16))
    ours, fine = (eop.Stepper(flow, 0.1, scheme="auto", tolerance=1e-4).run(20) for flow in flows)
    assert remeshes(ours) >= 1
    # The front is 32 long, with an energy of about 1 for each unit.
    assert ours.energy[-1] == pytest.approx(fine.energy[-1], abs=2e-3 * 32)


@pytest.mark.parallel(long=True)
def test_a_wall_that_is_switched_between_runs_acts_as_on_a_fine_mesh():
    base = coarsest(96, 1)
    value, mean = fem.Constant(base, -1.0), fem.Constant(base, 0.0)

    def build(mesh):
        phi = phase(mesh, drop([0], 15))
        return eop.GradientFlow((well(phi) + mean * phi) * dx(mesh), phi, bcs=held(phi, value, 96))

    def run(flow):
        def feed_back(t):
            mean.value = integral(flow.predicted * dx) / 1e4

        value.value = -1.0
        stepper = eop.Stepper(flow, 0.1, tolerance=1e-4, before_step=feed_back)
        stepper.run(1)
        value.value = -0.5
        stepper.run(2)
        return eop.probe(flow.phi, np.linspace(80, 96, 99)[:, None])

    found = run(eop.AdaptiveFlow(build, base, min_size=1))
    assert np.abs(found - run(build(coarsest(96, 1, cells=96)))).max() < 0.005


@pytest.mark.parallel(long=True)
def test_many_constants_and_a_constraint_on_a_periodic_line_survive_many_builds():
    def build(mesh):
        phi = phase(mesh, drop([48], 15))
        terms = (fem.Constant(mesh, 1e-3 * k) * phi**k for k in range(1, 8))
        energy = (well(phi) + sum(terms)) * dx
        return eop.GradientFlow(energy, phi, velocity=ufl.as_vector([2.0]), constraints=[phi * dx])

    flow = eop.AdaptiveFlow(build, coarsest(96, 1, periodic=True), min_size=1)
    history = eop.Stepper(flow, 0.1, scheme="auto", tolerance=1e-3).run(24)
    assert remeshes(history) > 3
    assert np.ptp(history.mass) < 1e-11


@pytest.mark.parallel
def test_after_a_failed_edit_callbacks_get_functions_on_the_present_mesh():
    meshes = []

    def build(mesh):
        meshes.append(mesh)
        return builder(drop([0], 15))(mesh)

    flow = eop.AdaptiveFlow(build, coarsest(96, 1), min_size=1)
    stepper = eop.Stepper(flow, 0.1)
    with pytest.raises(ZeroDivisionError):
        flow.edit(lambda _: 1 / 0)
    stepper.step()
    assert meshes[-1] is flow.mesh


def failing(kind):
    """A front, and a list that makes `build` go wrong once it has an entry."""
    trigger = []

    def build(mesh):
        phi = phase(mesh, drop([0], 15))
        if trigger and kind == "raises":
            raise KeyError("no such wall")
        push = fem.Constant(mesh, 0.4 if trigger and kind == "constant" else 0.3)
        energy = (
            well(phi) * (1 + (kind == "energy") * len(trigger)) - push * (phi - phi**3 / 3)
        ) * dx
        return None if trigger and kind == "none" else eop.GradientFlow(energy, phi)

    return eop.AdaptiveFlow(build, coarsest(96, 1), min_size=1), trigger


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("raises", "KeyError: 'no such wall'"),
        ("none", "must return a GradientFlow"),
        ("energy", "another problem.*energy"),
        ("constant", "In the energy, a Constant has another value"),
    ],
)
def test_a_build_that_goes_wrong_leaves_the_last_good_state(kind, words):
    (flow, trigger), (other, _) = failing(kind), failing(kind)
    stepper, mesh = eop.Stepper(flow, 0.25, petsc_options=EXACT), flow.mesh
    trigger.append(1)
    with pytest.raises(eop.StepError, match=words):
        stepper.run(20)
    assert flow.mesh is mesh
    assert 0 < stepper.t < 20
    trigger.clear()
    stepper.run(20)
    eop.Stepper(other, 0.25, petsc_options=EXACT).run(20)
    assert largest(owned(flow.phi) - owned(other.phi)) < 1e-9


@pytest.mark.parallel
def test_what_cannot_adapt_is_refused_by_name(monkeypatch):
    build, base = builder(drop([0, 0], 10)), coarsest(32)
    with pytest.raises(ValueError, match=r"quadrilateral.*CellType.triangle"):
        eop.AdaptiveFlow(
            build, eop.box((0, 0), (9, 9), (2, 2), cell_type=CellType.quadrilateral), min_size=1
        )
    with pytest.raises(ValueError, match="temperature"):
        eop.AdaptiveFlow(builder(drop([0, 0], 10), temperature=1), base, min_size=2)
    with pytest.raises(ValueError, match="another mesh"):
        eop.AdaptiveFlow(lambda _: build(base), base, min_size=2)
    with pytest.raises(ValueError, match="Check its unit"):
        eop.AdaptiveFlow(build, base, min_size=1e-9)
    flow = eop.AdaptiveFlow(build, base, min_size=2)
    with pytest.raises(TypeError, match="tied to one mesh"):
        eop.Stepper(flow, 0.1, observe={"area": flow.phi * dx})
    monkeypatch.setattr(sizing, "installed_memory", lambda _: 1e7)
    with pytest.raises(ValueError, match=r"would have over.*Raise min_size"):
        eop.AdaptiveFlow(build, base, min_size=0.1)


@pytest.mark.parallel
def test_coarse_cells_and_a_coarse_first_look_are_reported(monkeypatch):
    flow = eop.AdaptiveFlow(builder(drop([0], 20), 1), coarsest(96, 1), min_size=4)
    with pytest.warns(eop.ResolutionWarning, match="too coarse for the interfaces"):
        eop.Stepper(flow, 0.1, tolerance=1e-3).step()
    monkeypatch.setattr(sizing, "_MOST_SAMPLES", 10)
    with pytest.warns(UserWarning, match="no smaller seed is lost"):
        eop.AdaptiveFlow(builder(drop([0], 20)), coarsest(96, 1), min_size=1)


def test_the_weak_form_is_on_the_present_mesh():
    flow = shrinking(32, 6)
    stepper = eop.Stepper(flow, 0.2)
    stepper.run(10)
    assert stepper.weak_form().a.ufl_domain() is flow.mesh.ufl_domain()
    assert integral(flow.energy) == pytest.approx(stepper.run(10).energy[-1], rel=1e-3)


def test_earlier_meshes_are_freed():
    def meshes():
        gc.collect()
        return sum(type(each).__name__ == "Topology" for each in gc.get_objects())

    flow, _ = failing(None)
    stepper = eop.Stepper(flow, 0.5)
    first, before = stepper.run(20), meshes()
    assert remeshes(stepper.run(120)) > remeshes(first) > 0
    assert meshes() <= before


def test_a_field_that_was_kept_from_an_earlier_mesh_is_noticed():
    flow, _ = failing(None)
    kept = flow.phi
    with pytest.raises(RuntimeError, match="on an earlier mesh"):
        eop.Stepper(flow, 0.5, observe={"a": lambda _: kept * dx}).run(30)
    with pytest.warns(UserWarning, match="changed nothing"):
        flow.edit(lambda _: kept.x.array.fill(0))
