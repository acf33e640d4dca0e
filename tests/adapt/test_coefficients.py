"""Meshes that adapt to coefficients and to seeds, against exact laws and fine fixed meshes."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from drops import builder, coarsest, drop, phase, well
from ufl import div, dx, exp, grad

import fem_eop as eop

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.parallel]

AUTO = {"scheme": "auto", "tolerance": 1e-4}
LINE = np.linspace(0, 256, 1025)[:, None]


def uniform(value):
    return lambda x: value + 0 * x[0]


def spot(mesh, *centre):
    """Its integral is 2√π in each dimension. No node of the coarsest mesh is near it."""
    x = ufl.SpatialCoordinate(mesh)
    return exp(-sum((x[k] - at) ** 2 for k, at in enumerate(centre)) / 4)


def interpolated(mesh, element, centre=150):
    function = fem.Function(fem.functionspace(mesh, element), name="heat")
    function.interpolate(lambda x: np.exp(-((x[0] - centre) ** 2) / 4))
    return function


def conduction(mesh, **keywords):
    U = phase(mesh, uniform(0))
    return eop.GradientFlow(grad(U) ** 2 / 2 * dx, U, **keywords)


def wall(phi, value, at=0):
    mesh = phi.function_space.mesh
    facets = locate_entities_boundary(mesh, mesh.topology.dim - 1, lambda x: np.isclose(x[0], at))
    dofs = fem.locate_dofs_topological(phi.function_space, mesh.topology.dim - 1, facets)
    return [fem.dirichletbc(value, dofs, *[phi.function_space] * isinstance(value, float))]


def gap_to_a_fine_mesh(build, until, **keywords):
    """Over the range of the field."""
    flows = eop.AdaptiveFlow(build, coarsest(256, 1), min_size=1), build(coarsest(256, 1, 384))
    for flow in flows:
        eop.Stepper(flow, 0.01, **AUTO | keywords).run(until)
    ours, fine = (eop.probe(flow.phi, LINE) for flow in flows)
    assert len(flows[0]._present.leaves.keys) < 150
    return np.abs(ours - fine).max() / np.ptp(fine)


PARTS = {
    "energy": lambda phi, bump: {"extra": bump * phi / 5},
    "flux": lambda phi, bump: {"flux": ufl.as_vector([bump / 5])},
    "velocity": lambda phi, bump: {"velocity": ufl.as_vector([bump / 5]), "conserved": True},
    "bessel": lambda phi, bump: {"source": bump * ufl.bessel_J(0, phi) / 5},
}


@pytest.mark.parametrize("part", PARTS)
def test_a_narrow_feature_acts_as_on_a_fine_mesh(part):
    def build(mesh):
        phi = phase(mesh, drop([0], 15))
        keywords = PARTS[part](phi, spot(mesh, 150))
        return eop.GradientFlow((well(phi) + keywords.pop("extra", 0)) * dx, phi, **keywords)

    assert gap_to_a_fine_mesh(build, 2) < 1e-3


@pytest.mark.parametrize("part", ["mobility", "weight"])
def test_a_thin_layer_adds_its_resistance(part):
    def build(mesh):
        U, layer = phase(mesh, lambda x: x[0] / 256), 1 / (1 + 20 * spot(mesh, 150))
        held = {"mu_bcs": wall(U, 0.0) + wall(U, 1.0, 256), part: layer}
        return eop.GradientFlow(U**2 / 2 * dx, U, conserved=True, **held)

    flow = eop.AdaptiveFlow(build, coarsest(256, 1), min_size=1)
    eop.Stepper(flow, 1e6, scheme="bdf1").run(4e6)
    assert eop.probe(flow.phi, [[100]]) == pytest.approx(100 / (256 + 40 * np.pi**0.5), rel=1e-3)


@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1), ("Lagrange", 2), ("Lagrange", 3)])
def test_a_function_that_is_switched_off_keeps_its_cells(element):
    base = coarsest(256, 1, periodic=True)
    power = fem.Constant(base, 0.0)

    def build(mesh):
        U = phase(mesh, drop([40], 9))
        return eop.GradientFlow(
            well(U) * dx, U, conserved=True, source=power * interpolated(mesh, element)
        )

    flow = eop.AdaptiveFlow(build, base, min_size=1)
    power.value = 0.1
    history = eop.Stepper(flow, 0.01, **AUTO).run(1)
    assert history.mass[-1] - history.mass[0] == pytest.approx(0.2 * np.pi**0.5, rel=1e-3)
    assert history.nodes[-1] < 400


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("by", ["time", "before_step"])
def test_a_moving_spot_leaves_its_exact_track(by):
    base, latest = coarsest(256, 1, periodic=True), []
    time = fem.Constant(base, 0.0)

    def build(mesh):
        latest[:] = [interpolated(mesh, ("Lagrange", 3), 100)]
        return conduction(mesh, source=spot(mesh, 100 + 8 * time) if by == "time" else latest[0])

    def move(t):
        latest[0].interpolate(lambda x: np.exp(-((x[0] - 100 - 8 * t) ** 2) / 4))

    flow = eop.AdaptiveFlow(build, base, min_size=1)
    keywords = {"time": time} if by == "time" else {"before_step": move}
    eop.Stepper(flow, 0.01, **AUTO, **keywords).run(6)
    # Heat that was given at each time has spread as a Gaussian since.
    t = (np.arange(3000) + 0.5) / 500
    exact = (np.exp(-((LINE - 100 - 8 * t) ** 2) / (4 * (7 - t))) / np.sqrt(7 - t)).sum(
        axis=1
    ) / 500
    assert np.abs(eop.probe(flow.phi, LINE) - exact).max() < 3e-3 * exact.max()


def test_a_spot_that_is_switched_on_late_is_found_in_a_periodic_square():
    base = coarsest(128, cells=3, periodic=True)
    time = fem.Constant(base, 0.0)

    def build(mesh):
        U = phase(mesh, uniform(1))
        source = ufl.max_value(time - 1, 0) * spot(mesh, 71, 53)
        return eop.GradientFlow(grad(U) ** 2 / 2 * dx, U, source=source)

    flow = eop.AdaptiveFlow(build, base, min_size=2)
    history = eop.Stepper(flow, 0.25, scheme="cn", time=time).run(2)
    assert history.nodes[4] == 81
    assert history.mass[-1] - history.mass[0] == pytest.approx(2 * np.pi, rel=1e-3)


def test_a_spot_on_a_wall_refines_only_there():
    def build(mesh):
        x, normal = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
        return conduction(mesh, source=spot(mesh, 71) * x[1] / 128 * normal[1] * ufl.ds)

    flow = eop.AdaptiveFlow(build, coarsest(128), min_size=2)
    history = eop.Stepper(flow, 0.1, scheme="cn").run(0.2)
    assert history.mass[-1] == pytest.approx(0.4 * np.pi**0.5, rel=1e-3)
    is_inside = np.abs(flow.mesh.geometry.x[:, 1] - 64) < 10
    assert flow.mesh.comm.allreduce(is_inside.sum()) < 5


def test_a_jump_that_the_user_moves_ends_at_the_least_size_with_no_warning():
    base = coarsest(256, 1)
    centre = fem.Constant(base, 60.0)

    def build(mesh):
        phi = phase(mesh, uniform(1))
        inside = ufl.conditional(abs(ufl.SpatialCoordinate(mesh)[0] - centre) < 2, 1, 0)
        return eop.GradientFlow((well(phi) + inside * phi) * dx(mesh), phi)

    flow = eop.AdaptiveFlow(build, base, min_size=1)
    stepper = eop.Stepper(flow, 0.01, tolerance=1e-3)
    stepper.run(0.5)
    first = eop.probe(flow.phi, [[60]])
    centre.value = 150
    assert stepper.run(1).nodes.max() < 300
    assert eop.probe(flow.phi, [[150]]) == pytest.approx(first, rel=5e-3)
    assert first < 0.8


@pytest.mark.parametrize("element", [None, ("Lagrange", 1), ("Lagrange", 2, (2,))])
def test_coefficients_that_the_cells_hold_exactly_cost_none(element):
    def build(mesh):
        slope = ufl.SpatialCoordinate(mesh)[0] / 64
        if element:
            function = fem.Function(fem.functionspace(mesh, element))
            function.interpolate(lambda x: x[: function.function_space.dofmap.bs] / 64)
            slope = ufl.inner(function, ufl.as_ufl(1) if element[1] == 1 else ufl.as_vector([1, 0]))
        return builder(drop([0, 0], 9), mobility=1 + slope**2)(mesh)

    flows = (
        eop.AdaptiveFlow(x, coarsest(64), min_size=2) for x in (build, builder(drop([0, 0], 9)))
    )
    assert np.array_equal(*(flow._present.leaves.keys for flow in flows))


def pushed(element=("Lagrange", 2), level=lambda: 0.2):
    """A source f(1 − φ²) moves a front at √2 f."""
    latest = []

    def build(mesh):
        phi = phase(mesh, drop([0], 15))
        latest[:] = [fem.Function(fem.functionspace(mesh, element), name="push")]
        latest[0].x.array[:] = level()
        push = latest[0][1] if latest[0].ufl_shape else latest[0]
        return eop.GradientFlow(well(phi) * dx, phi, source=push * (1 - phi**2))

    flow = eop.AdaptiveFlow(build, coarsest(96, 1), min_size=1)
    return flow, eop.Stepper(flow, 0.1, **AUTO), latest


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1, (2,))])
def test_a_changed_function_outlasts_new_meshes_and_edits(element):
    flow, stepper, latest = pushed(element)
    latest[0].x.array[:] = 0.4
    stepper.run(15)
    flow.edit(lambda flow: np.multiply(flow.phi.x.array, 1 - 1e-9, out=flow.phi.x.array))
    assert (stepper.run(30).mass[-1] + 96) / 2 == pytest.approx(15 + 12 * 2**0.5, rel=1e-3)


@pytest.mark.parallel(long=True)
def test_changed_boundary_values_outlast_new_meshes():
    latest = []

    def build(mesh):
        phi, latest[:] = phase(mesh, uniform(-1)), [phase(mesh, uniform(-1))]
        return eop.GradientFlow(well(phi) * dx, phi, bcs=wall(phi, latest[0]))

    flow = eop.AdaptiveFlow(build, coarsest(96, 1), min_size=1)
    stepper = eop.Stepper(flow, 0.1, tolerance=1e-3)
    latest[0].x.array[:] = 0
    stepper.run(20)
    assert eop.probe(flow.phi, [[0], [1]]) == pytest.approx([0, -np.tanh(0.5**0.5)], abs=1e-3)


def test_a_change_that_cannot_be_carried_is_refused_by_name():
    flow, stepper, latest = pushed(basix.ufl.quadrature_element("interval", degree=8))
    latest[0].x.array[:], mesh = 0.4, flow.mesh
    with pytest.raises(eop.StepError, match="'push' of the source"):
        stepper.run(30)
    assert flow.mesh is mesh
    assert 0 < stepper.t < 30


@pytest.mark.parallel(long=True)
def test_a_build_that_changes_the_source_is_reported():
    level = [0.2]
    _, stepper, _ = pushed(level=lambda: level[0])

    def build(mesh):
        return builder(drop([0], 15), source=level[0])(mesh)

    other = eop.Stepper(eop.AdaptiveFlow(build, coarsest(96, 1), min_size=1), 0.1)
    level[0] = 0.3
    with pytest.warns(UserWarning, match="'push' of the source has other values"):
        stepper.run(30)
    with pytest.raises(eop.StepError, match="change in its source"):
        other.run(30)


@pytest.mark.parallel(long=True)
def test_a_source_may_be_normalised_by_its_integral_on_each_mesh():
    totals = []

    def build(mesh):
        heat = spot(mesh, 71)
        totals.append(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(heat * dx(degree=12)))))
        return conduction(mesh, source=heat / totals[-1])

    flow = eop.AdaptiveFlow(build, coarsest(256, 1), min_size=1)
    stepper, mesh = eop.Stepper(flow, 0.1, **AUTO), flow.mesh
    assert stepper.run(300).mass[-1] == pytest.approx(300, rel=1e-3)
    assert flow.mesh is not mesh
    # The coarsest mesh all but misses the spot, and the others differ a little.
    assert totals[0] != pytest.approx(totals[-1], rel=0.1)
    assert len(set(totals)) > 2


def test_a_function_is_set_in_detail_by_an_edit_and_else_reported():
    latest = []

    def build(mesh):
        latest[:] = [phase(mesh, uniform(0), name="heat")]
        return conduction(mesh, source=latest[0])

    def heat(_):
        latest[0].interpolate(lambda x: np.exp(-((x[0] - 146) ** 2) / 4))

    flow = eop.AdaptiveFlow(build, coarsest(256, 1), min_size=1)
    flow.edit(heat)
    history = eop.Stepper(flow, 0.01, **AUTO).run(20)
    assert history.mass[-1] == pytest.approx(40 * np.pi**0.5, rel=1e-3)
    stepper = eop.Stepper(eop.AdaptiveFlow(build, coarsest(256, 1), min_size=1), 0.01, **AUTO)
    heat(None)
    with pytest.warns(UserWarning, match="'heat' of the source on cells that are too coarse"):
        stepper.step()


def ripple(phi, wave):
    x = np.linspace(128, 256, 512, endpoint=False)
    return 2 * np.mean(eop.probe(phi, x[:, None]) * np.cos(wave * x))


@pytest.mark.parametrize("kind", ["crystal", "two fields"])
def test_a_faint_ripple_far_from_an_interface_grows_at_its_rate(kind):
    wave = 2 * np.pi * (20 if kind == "crystal" else 10) / 128

    def build(mesh):
        a = phase(mesh, lambda x: np.exp(-(x[0] ** 2) / 9) + 1e-6 * np.cos(wave * x[0]))
        if kind == "crystal":
            return eop.GradientFlow(((a + div(grad(a))) ** 2 / 2 - a**2 / 4 + a**4 / 4) * dx, a)
        # Neither is unstable alone.
        b = a.copy()
        density = (a**2 + b**2 + grad(a) ** 2 + grad(b) ** 2) / 2 - 1.5 * a * b + a**4 + b**4
        return eop.GradientFlow(density * dx, [a, b])

    flow = eop.AdaptiveFlow(build, coarsest(256, 1), min_size=1)
    eop.Stepper(flow, 0.01, **AUTO).run(8)
    rate = 0.5 - ((1 - wave**2) ** 2 if kind == "crystal" else wave**2)
    found = ripple(flow._problem.fields[0], wave)
    assert found == pytest.approx(1e-6 * np.exp(8 * rate), rel=0.03)


def test_a_region_that_turns_unstable_on_coarse_cells_is_reported():
    base = coarsest(256, 1)
    depth = fem.Constant(base, -1.0)

    def build(mesh):
        phi = phase(mesh, lambda x: np.exp(-(x[0] ** 2) / 9) + 1e-6 * np.cos(x[0] / 2))
        return eop.GradientFlow((phi**4 - depth * phi**2 + grad(phi) ** 2) * dx(mesh), phi)

    stepper = eop.Stepper(eop.AdaptiveFlow(build, base, min_size=1), 0.01, tolerance=1e-3)
    stepper.run(0.1)
    depth.value = 1
    with pytest.warns(eop.ResolutionWarning, match="unstable") as told:
        stepper.run(0.2)
    assert len(told) == 1


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize("kind", ["well", "entropy"])
def test_a_step_that_collapses_beside_a_reservoir_gets_finer_cells(kind):
    def build(mesh):
        c = phase(mesh, uniform(-1 if kind == "well" else 0.01))
        density = well(c) if kind == "well" else c * ufl.ln(c) - c + grad(c) ** 2 / 2
        held = wall(c, 0.3 if kind == "well" else -3.0, 256)
        return eop.GradientFlow(density * dx, c, conserved=True, mu_bcs=held)

    assert gap_to_a_fine_mesh(build, 1, tolerance=1e-5) < 5e-3


def test_a_step_that_no_mesh_helps_keeps_its_own_error():
    base = coarsest(96, 1)
    time = fem.Constant(base, 0.0)
    build = builder(drop([0], 15), source=ufl.sqrt(0.25 - time))
    flow = eop.AdaptiveFlow(build, base, min_size=1)
    stepper = eop.Stepper(flow, 0.1, time=time)
    with pytest.raises(eop.StepError, match="NaN or infinity"):
        stepper.run(1)
    assert stepper.t == time.value == pytest.approx(0.2)
