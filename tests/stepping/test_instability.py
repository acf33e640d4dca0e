"""Seeds grow as linear theory says, however small they are and however long the step was."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import EXACT, PAIRS, dofs_at, integral, largest, owned, sibling, slope
from ufl import div, dx, grad

import fem_eop as eop

pytestmark = [
    pytest.mark.filterwarnings("ignore:The tolerance .* is large", "ignore:The field is zero"),
]

# The box holds two waves of this number, which Cahn-Hilliard amplifies fastest.
K = 0.5**0.5
LENGTH = 4 * np.pi / K


def line(values, length=LENGTH, cells=12):
    mesh = eop.box(0, length, cells, periodic=True)
    c = fem.Function(fem.functionspace(mesh, ("Lagrange", 5)), name="c")
    c.interpolate(values)
    return c


def seeded(mean, seed, k=K, **keywords):
    return line(lambda x: mean + seed * np.cos(k * x[0]), **keywords)


def amplitude(c, k=K):
    """That of the wave k, whatever its phase."""
    mesh = c.function_space.mesh
    x, measure = ufl.SpatialCoordinate(mesh)[0], dx(domain=mesh, degree=16)
    length, wave = integral(1 * measure), fem.Constant(mesh, float(k))
    ripple = c - fem.Constant(mesh, integral(c * measure) / length)
    parts = [integral(ripple * f(wave * x) * measure) for f in (ufl.cos, ufl.sin)]
    return np.hypot(*parts) / length * 2


def landau(c, depth=1.0):
    return (c**4 / 4 - depth * c**2 / 2 + slope(c) / 2) * dx


@settings(max_examples=12)
@given(
    model=st.sampled_from(["allen_cahn", "cahn_hilliard", "crystal"]),
    method=st.sampled_from([pair for pair in PAIRS if pair[0] != "bdf1"]),
    mean=st.floats(-0.3, 0.3),
    depth=st.floats(0.9, 2),
    mobility=st.integers(-6, 6).map(lambda power: 10.0**power),
    e_foldings=st.integers(1, 14),
    last=st.floats(-4, -2.3).map(lambda power: 10**power),
    first=st.floats(-6, 6).map(lambda power: 10**power),
    tolerance=st.sampled_from([1e-3, 1e-4, 1e-6]),
)
@pytest.mark.long
def test_a_seed_grows_as_in_linear_theory(
    model, method, mean, depth, mobility, e_foldings, last, first, tolerance
):
    # Without conservation, only 0 is an equilibrium.
    mean *= model != "allen_cahn"
    c = seeded(mean, last * np.exp(-e_foldings))
    mesh = c.function_space.mesh
    well, stiffness = fem.Constant(mesh, depth), 3 * mean**2 - depth
    if model == "crystal":
        energy = (c**4 / 4 - well * c**2 / 2 + (div(grad(c)) + K**2 * c) ** 2 / 2) * dx
    else:
        energy, stiffness = landau(c, well), stiffness + K**2
    is_conserved = model != "allen_cahn"
    rate = -mobility * stiffness * (K**2 if is_conserved else 1)
    flow = eop.GradientFlow(
        energy, c, mobility=fem.Constant(mesh, mobility), conserved=is_conserved
    )
    # Rounding seeds the faster modes, which must not have time to take over.
    fastest = {"allen_cahn": depth, "cahn_hilliard": (depth - 3 * mean**2) ** 2 / 4}
    rival = mobility * fastest.get(model, 1.125 * (depth - 3 * mean**2 - 0.39))
    end = min(e_foldings / rate, 20 / max(rival, rate))
    keywords = {"scheme": method[0], "correction": method[1], "tolerance": tolerance}
    eop.Stepper(flow, first / rate, **keywords).run(end)
    assert amplitude(c) == pytest.approx(last * np.exp(rate * end - e_foldings), rel=0.05)


@pytest.mark.parametrize("correction", ["eop", "none"])
@pytest.mark.long
def test_a_first_order_scheme_takes_the_steps_that_it_needs(correction):
    c = seeded(0, 1e-8)
    flow = eop.GradientFlow(landau(c), c, conserved=True)
    eop.Stepper(flow, 1e3, scheme="bdf1", correction=correction, tolerance=1e-4).run(4)
    assert amplitude(c) == pytest.approx(1e-8 * np.e, rel=0.05 / 14)


@pytest.mark.parallel
@pytest.mark.parametrize("first", [1e-3, 1e4])
def test_noise_in_which_most_modes_are_stable(first):
    c = seeded(0.1, 0, cells=40)
    eop.add_noise(c, amplitude=1e-8, seed=0)
    seed = amplitude(c)
    eop.Stepper(eop.GradientFlow(landau(c), c, conserved=True), first, tolerance=1e-4).run(50)
    assert amplitude(c) == pytest.approx(seed * np.exp(50 * 0.235), rel=0.05)


@pytest.mark.parametrize("scheme", ["bdf2", "cn"])
@pytest.mark.parametrize("how", ["between", "time", "mobility", "edit", "load"])
@pytest.mark.sampled(2)
def test_a_quench_after_the_step_has_grown_huge(how, scheme, shared_path):
    # At this depth the seed is neutral. Longer waves would grow, so the box has none.
    c = seeded(0, 1e-7 * (how != "edit"), length=LENGTH / 2)
    mesh, when = c.function_space.mesh, 1e4
    time, depth, mobility = (fem.Constant(mesh, value) for value in (0.0, K**2, 1.0))

    def quench(t):
        depth.value = 1.0 if t >= when or how in ("mobility", "edit") else K**2
        mobility.value = 1.0 if t >= when or how != "mobility" else 1e-9

    def stepper():
        flow = eop.GradientFlow(landau(c, depth), c, mobility=mobility, conserved=True)
        before_step = quench if how in ("time", "mobility") else None
        keywords = {"scheme": scheme, "tolerance": 1e-4, "time": time, "before_step": before_step}
        return eop.Stepper(flow, 1e3, **keywords)

    quench(0)
    running = stepper()
    if how not in ("time", "mobility"):
        running.run(when)
        quench(when)
    if how == "edit":
        c.interpolate(lambda x: 1e-7 * np.cos(K * x[0]))
    if how == "load":
        running.save(shared_path / "quenched.eop")
        running = stepper()
        running.load(shared_path / "quenched.eop")
    history = running.run(when + 40)
    assert amplitude(c) == pytest.approx(1e-7 * np.exp(10), rel=0.05)
    assert len(history) < 400


@pytest.mark.parametrize("correction", ["eop", "none"])
@pytest.mark.parametrize("end", [100, 1e3])
@pytest.mark.sampled(2)
def test_slow_cooling_through_the_threshold(end, correction):
    c = seeded(0, 1e-9, length=LENGTH / 2)
    time = fem.Constant(c.function_space.mesh, 0.0)
    flow = eop.GradientFlow(landau(c, K**2 + 24 / end**2 * time), c, conserved=True)
    eop.Stepper(flow, end, correction=correction, tolerance=1e-4, time=time).run(end)
    assert amplitude(c) == pytest.approx(1e-9 * np.exp(6), rel=0.03)


def test_a_source_that_carries_the_mixture_into_the_spinodal():
    c = seeded(-0.45, 1e-7, length=LENGTH / 2)
    flow = eop.GradientFlow(landau(c), c, conserved=True, source=0.01)
    eop.Stepper(flow, 1e-2, tolerance=1e-4).run(45)
    e_foldings = K**2 * (45 * (1 - K**2) - 0.45**3 / 0.01)
    assert amplitude(c) == pytest.approx(1e-7 * np.exp(e_foldings), rel=0.05)


@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.long
def test_a_seed_in_a_flow(conserved):
    c = seeded(0, 1e-8)
    flow = eop.GradientFlow(landau(c), c, conserved=conserved, velocity=ufl.as_vector([2.0]))
    eop.Stepper(flow, 100, tolerance=1e-4).run(12)
    assert amplitude(c) == pytest.approx(1e-8 * np.exp(3 if conserved else 6), rel=0.02)


@pytest.mark.parametrize("first", [1e-3, 1e3])
def test_a_seed_that_a_source_feeds(first):
    c = seeded(1e-9, 0)
    flow = eop.GradientFlow(slope(c) / 2 * dx, c, source=c * (1 - c))
    eop.Stepper(flow, first, tolerance=1e-4).run(14)
    assert largest(owned(c)) == pytest.approx(1e-9 * np.exp(14), rel=0.05)


@pytest.mark.parametrize(
    ("rate", "end", "exponent", "wave"),
    [
        (lambda t: ufl.conditional(t < 50, -0.01, 1), 62, 11.5, 0),
        (lambda t: 0.5 + 0.51 * ufl.tanh(t - 30), 42, 21 - 0.51 * 18, 0),
        (lambda t: 1, 12, 12, 1e-2),
    ],
)
@pytest.mark.long
def test_a_source_that_feeds_a_seed_after_long_steps(rate, end, exponent, wave):
    c = fem.Function(fem.functionspace(eop.box((0,), (1,), (4,)), ("Lagrange", 2)))
    c.interpolate(lambda x: 1 + 1e-8 + wave * np.cos(np.pi * x[0]))
    t = fem.Constant(c.function_space.mesh, 0.0)
    flow = eop.GradientFlow(slope(c) / 2 * dx, c, source=rate(t) * (c - 1))
    mass = eop.Stepper(flow, 1e-3, tolerance=1e-4, time=t).run(end)[-1].mass
    assert mass - 1 == pytest.approx(1e-8 * np.exp(exponent), rel=0.05)


@pytest.mark.parallel(long=True)
def test_a_seed_beside_a_large_stable_wave():
    c = line(lambda x: 1e-9 * np.cos(K * x[0]) + 1e-2 * np.cos(1.5 * K * x[0]))
    energy = (c**4 / 4e6 - c**2 / 2 + slope(c) / 2) * dx
    eop.Stepper(eop.GradientFlow(energy, c, conserved=True), 10, tolerance=1e-4).run(40)
    assert amplitude(c) == pytest.approx(1e-9 * np.exp(10), rel=0.05)


@pytest.mark.parallel(long=True)
def test_a_seed_beside_the_slow_interfaces_of_another_field():
    a = line(lambda x: np.tanh((3.5 - abs(x[0] - 9)) / 2**0.5))
    b = sibling(a, lambda x: 1e-9 * np.cos(K * x[0]))
    flow = eop.GradientFlow(landau(a) + landau(b), [a, b], conserved=[False, True])
    eop.Stepper(flow, 100, tolerance=1e-4).run(52)
    assert amplitude(b) == pytest.approx(1e-9 * np.exp(13), rel=0.05)


@pytest.mark.parallel(long=True)
def test_two_fields_that_are_unstable_only_together():
    a = seeded(0, 1e-8)
    b = sibling(a, lambda x: 1e-5 * np.cos(K * x[0]))
    energy = landau(a, -1) + landau(b / 1e3, -1) - 2 * a * b / 1e3 * dx
    flow = eop.GradientFlow(energy, [a, b], mobility=[1, 1e6], conserved=True)
    eop.Stepper(flow, 1e3, tolerance=[1e-4, 0.1]).run(48)
    assert amplitude(a) == pytest.approx(1e-8 * np.exp(12), rel=0.05)


@pytest.mark.parallel
@pytest.mark.parametrize("held", [False, True])
def test_a_box_too_small_for_the_instability_lets_the_step_grow(held):
    mesh = eop.box(0, 2.5, 6)
    c = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))
    c.interpolate(lambda x: 1e-2 * np.sin(np.pi * x[0] / 2.5))
    bcs = [fem.dirichletbc(0.0, dofs_at(c, 0, 2.5), c.function_space)] * held
    flow = eop.GradientFlow(landau(c), c, conserved=not held, bcs=bcs)
    assert len(eop.Stepper(flow, 0.01, tolerance=1e-4).run(1e9)) < 120


@pytest.mark.parallel(long=True)
def test_ranks_take_the_same_steps():
    def times(comm, options):
        mesh = eop.box(0, 10 * LENGTH, 60, comm=comm)
        c = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))
        c.interpolate(lambda x: 0.1 + 1e-5 * np.cos(K * x[0]) * np.exp(-((x[0] / 5) ** 2)))
        flow = eop.GradientFlow(landau(c), c, conserved=True)
        return eop.Stepper(flow, 10, tolerance=1e-4, petsc_options=EXACT | options).run(60).t

    options = {"pc_type": "lu"}
    assert times(MPI.COMM_WORLD, options) == pytest.approx(times(MPI.COMM_SELF, {}), rel=1e-12)


@pytest.mark.parallel(long=True)
def test_a_run_resumed_while_a_seed_grows_is_the_unbroken_one(shared_path):
    def stepper():
        c = seeded(0.1, 1e-6)
        flow = eop.GradientFlow(landau(c), c, conserved=True)
        return eop.Stepper(flow, 1, tolerance=1e-4, petsc_options=EXACT)

    unbroken, resumed = stepper(), stepper()
    unbroken.run(9)
    unbroken.save(shared_path / "seed.eop")
    resumed.load(shared_path / "seed.eop")
    assert resumed.run(45).t == pytest.approx(unbroken.run(45).t, rel=1e-12)
