"""Plain DOLFINx solves `stepper.weak_form()`, and gets the step that the stepper then takes.

The form is differentiated by UFL and assembled by FFCx, and the solvers use neither for the energy.
Every feature of a flow belongs in `FLOWS`.
"""

import basix.ufl
import numpy as np
import pytest
import relaxing
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import CellType, compute_midpoints, meshtags
from problems import (
    EXACT,
    GENERAL,
    ORDERS,
    dofs_at,
    double_well,
    ends,
    field,
    largest,
    owned,
    sibling,
    slope,
    unwarned,
)
from ufl import div, ds, dx, grad

import fem_eop as eop
from fem_eop.discrete import blocks

pytestmark = unwarned
PATHS = {
    "BoxSolver": EXACT,
    "Factorisation": GENERAL,
    "Multigrid": EXACT | {"cycle_pc_gamg_coarse_eq_limit": 20},
}
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def square(degree=2):
    return field(CellType.quadrilateral, 4, degree, periodic=(False, True))


def held(c, value, *walls):
    return [fem.dirichletbc(value, dofs_at(c, *walls), c.function_space)]


def mixture(t):
    return eop.cahn_hilliard(square(), alpha0=0.01, epsilon=0.1, C0=1)


def several(t):
    """A Laplacian in one of three fields, a root and squares, and a matrix of mobilities."""
    a = field(cells=6, degree=3)
    b, c = sibling(a, lambda x: x[0] ** 2), sibling(a, lambda x: np.cos(np.pi * x[0]) / 3)
    coupling = (
        a * b + ufl.cos(b) + div(grad(c)) ** 2 / 500 + slope(b) / 50 + (slope(c) - 1) ** 2 / 90
    )
    energy = double_well(a) + (coupling + b * div(grad(c)) / 100) * dx
    mobility = [[1 + b**2, -0.3, 0], [-0.3, 0.5, 0], [0, 0, 2 + a]]
    return eop.GradientFlow(energy, [a, b, c], conserved=[True, True, False], mobility=mobility)


def forced(t):
    """Data that change in time: a coefficient, a source, and a velocity with an open inlet."""
    c = square()
    d, x = sibling(c, lambda x: x[0]), ufl.SpatialCoordinate(c.function_space.mesh)
    time = fem.Constant(c.function_space.mesh, 0.0)
    t.append(lambda now: setattr(time, "value", 100 * now))
    t.append(lambda now: depth.x.array.fill(1 + 50 * now))
    depth = sibling(c, lambda x: 1 + 0 * x[0])
    energy = ((c**2 - depth) ** 2 + d**2 * ufl.cos(time) + (slope(c) + slope(d)) / 50) * dx
    return eop.GradientFlow(
        energy,
        [c, d],
        conserved=[True, False],
        mobility=[ufl.as_matrix([[0.2, 0.05], [0.05, 0.1]]), 1],
        source=[(c * d + time * x[0]) * dx + d * ends(c.function_space.mesh)(2), d.dx(0) * time],
        velocity=ufl.as_vector([2 + time, x[0]]),
    )


def walls(t):
    """Walls and overlapping regions, on simplices."""
    c = field(CellType.triangle, 4, 2)
    mesh = c.function_space.mesh
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)

    def halves(axis):
        tags = (compute_midpoints(mesh, 2, cells)[:, axis] > 0.5).astype(np.int32)
        return ufl.Measure("dx", domain=mesh, subdomain_data=meshtags(mesh, 2, cells, tags))

    energy = double_well(c) + c**4 * halves(0)(1) + c**3 * ends(mesh)(1) + c**2 * ds
    energy += (c * ufl.dot(grad(c), ufl.FacetNormal(mesh))) ** 2 / 100 * ds
    return eop.GradientFlow(energy, c, conserved=True, source=c * halves(1)(0))


def dirichlet(t):
    """Moving values for φ on one wall and for μ on the other. The start does not fit them."""
    c = field(cells=8)
    value, potential = (fem.Constant(c.function_space.mesh, start) for start in (0.5, 0.1))
    t.append(lambda now: setattr(value, "value", 0.5 + 9 * now))
    t.append(lambda now: setattr(potential, "value", 0.1 - 20 * now))
    conditions = {"bcs": held(c, value, 0), "mu_bcs": held(c, potential, 1)}
    return eop.GradientFlow(double_well(c), c, conserved=True, **conditions)


def ramped(t):
    """A value for φ that fits the start, and then moves."""
    c = field(cells=8)
    value = fem.Constant(c.function_space.mesh, 0.6)
    t.append(lambda now: setattr(value, "value", 0.6 + 9 * now))
    return eop.GradientFlow(double_well(c), c, conserved=True, bcs=held(c, value, 0))


def clamped(t):
    c = field(cells=8, degree=3)
    return eop.molecular_beam_epitaxy(c, epsilon=0.1, bcs=held(c, 0.6, 0, 1))


def repaired(t):
    """A kink, a mobility that is cut off at 0, and a held wall without any."""
    c = field(cells=10, values=lambda x: 1.2 * np.maximum(2 * x[0] - 1, 0))
    energy = (ufl.sqrt(c**2) ** 3 + slope(c) / 1000) * dx
    return eop.GradientFlow(energy, c, mobility=c * (1 - c), bcs=held(c, 0.0, 0))


def at_points(t):
    """Coefficients on a quadrature element."""
    c = field(cells=6)
    element = basix.ufl.quadrature_element("interval", degree=5)
    w = fem.Function(fem.functionspace(c.function_space.mesh, element))
    w.x.array[:] = 1 + w.function_space.tabulate_dof_coordinates()[:, 0]
    energy = (w * c**4) * dx + double_well(c)
    return eop.GradientFlow(energy, c, conserved=True, mobility=w, source=w * c)


def constrained(t):
    """A linear constraint, and one with a slope, a Laplacian and a wall."""
    c = field(cells=8, degree=3)
    bent = (slope(c) + div(grad(c)) ** 2 / 1e3 + ufl.cos(c)) * dx + c**2 * ds
    energy = double_well(c) + div(grad(c)) ** 2 / 1e4 * dx
    return eop.GradientFlow(energy, c, constraints=[c * dx, bent])


def axisymmetric(t):
    """A weight, with a Laplacian, a wall, a source, a velocity and a constraint."""
    c = field(cells=8, degree=3)
    r = ufl.SpatialCoordinate(c.function_space.mesh)[0]
    energy = double_well(c) + div(grad(c)) ** 2 / 1e4 * dx + c**4 * ds
    keywords = {"source": c * dx + r * ds, "velocity": r, "constraints": [c**2 * dx]}
    return eop.GradientFlow(energy, c, conserved=True, weight=2 * np.pi * r, **keywords)


def relaxed(build):
    def flow(t):
        return build()

    flow.__name__ = build.__name__
    return flow


def gripped(t):
    """A moving grip, and a mobility and a source that depend on the displacement."""
    c = field(cells=8)
    u, grip = relaxing.scalar(c), fem.Constant(c.function_space.mesh, 0.1)
    t.append(lambda now: setattr(grip, "value", 0.1 + 9 * now))
    energy = double_well(c) + (2 + c) * (u.dx(0) - c) ** 2 * dx + u**2 * ds
    keywords = {"mobility": 1 + u**2, "source": u.dx(0), "bcs": held(c, 0.6, 0)}
    return eop.GradientFlow(energy, c, equilibrium=u, equilibrium_bcs=held(u, grip, 1), **keywords)


def solidifying(t):
    """Frozen values and slopes, rates in sources and in a flux, and a capacity."""
    c = square()
    U, drift = sibling(c, lambda x: x[0] * x[1] / 3), fem.Constant(c.function_space.mesh, 0.0)
    t.append(lambda now: setattr(drift, "value", 100 * now))
    coupled = eop.frozen(U) * (c - c**3 / 3) + eop.frozen(1 + slope(c) / 50) * slope(U) / 10
    latent = (1 + U) * eop.rate(c) / 2 + (0.3 + c / 4) * eop.rate(U)
    return eop.GradientFlow(
        double_well(c) + coupled * dx,
        [c, U],
        source=[None, latent * dx + eop.rate(c) / 20 * ds],
        flux=[ufl.as_vector([drift * c**2, 0]), eop.rate(c) * grad(c) / 9 - (1 + U**2) * grad(U)],
    )


def viscous(t):
    """A slope of a rate, a frozen Laplacian, a frozen displacement, a weight and a constraint."""
    c = field(cells=8, degree=3)
    u, r = relaxing.scalar(c), ufl.SpatialCoordinate(c.function_space.mesh)[0]
    coupled = (u - eop.frozen(c)) ** 2 + slope(u) / 9 + eop.frozen(u**2 + div(grad(c)) / 99) * c
    keywords = {"equilibrium": u, "weight": 1 + r, "constraints": [c**2 * dx]}
    flux = -grad(eop.rate(c)) / 100
    return eop.GradientFlow(double_well(c) + coupled * dx, c, conserved=True, flux=flux, **keywords)


def noisy(t):
    """With a value that does not fit the start, and a mobility that depends on the field."""
    c = field(cells=8)
    keywords = {"mobility": 1 + c**2, "temperature": 1e-3, "bcs": held(c, 0.5, 0)}
    return eop.GradientFlow(double_well(c), c, conserved=True, **keywords)


def reacting(t):
    """Stiff sources. One feeds on itself in a part of the domain, and is explicit there."""
    a = field(cells=8)
    b, x = sibling(a, lambda x: x[0] / 2), ufl.SpatialCoordinate(a.function_space.mesh)[0]
    exchange = 900 * (b - ufl.sinh(a))
    sources = [exchange * dx - 90 * a * ds, -exchange + 2000 * x**8 * (b - b**3)]
    return eop.GradientFlow(double_well(a) + slope(b) * dx, [a, b], source=sources)


FLOWS = {
    solidifying: list(PATHS),
    viscous: list(PATHS),
    noisy: ["Factorisation", "Multigrid"],
    **{relaxed(build): list(PATHS)[build is relaxing.dielectric :] for build in relaxing.EVERY},
    gripped: ["Factorisation", "Multigrid"],
    axisymmetric: list(PATHS),
    constrained: list(PATHS),
    mixture: list(PATHS),
    several: list(PATHS),
    forced: list(PATHS),
    walls: ["Factorisation", "Multigrid"],
    dirichlet: ["Factorisation", "Multigrid"],
    ramped: ["Factorisation"],
    clamped: ["Factorisation"],
    repaired: ["Factorisation"],
    at_points: ["Factorisation"],
}


def start(build, dt=1e-3, **keywords):
    updates = []
    flow = build(updates)
    return flow, eop.Stepper(
        flow, dt, before_step=lambda t: [update(t) for update in updates], **keywords
    )


def solution(form):
    problem = LinearProblem(
        form.a,
        form.L,
        bcs=form.bcs,
        petsc_options_prefix="plain_",
        petsc_options=DIRECT,
    )
    return problem.solve()


def assert_is_next_step(flow, stepper):
    form = stepper.weak_form()
    stepper.step()
    solved, functions = solution(form), [*flow._problem.fields, *flow._problem.potentials]
    for index, function in enumerate(functions):
        expected = sibling(function, solved.sub(index))
        assert largest(owned(function) - owned(expected)) < 1e-8 * max(1, largest(owned(expected)))
    # The stepper solves for these again, which changes them only if the coupling is nonlinear.
    coupling = stepper._evolution.integrator.energy.coupling
    if coupling and coupling.is_quadratic:
        given = [u for u in relaxing.unknowns(flow) if isinstance(u, fem.Function)]
        rows = [row for u in given for row in u.x.array.reshape(len(flow.phi.x.array), -1).T]
        for index, row in enumerate(rows, solved.function_space.num_sub_spaces - len(rows)):
            assert largest(sibling(flow.phi, solved.sub(index)).x.array - row) < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("build", FLOWS, ids=lambda build: build.__name__)
@pytest.mark.parametrize("scheme", ORDERS)
def test_the_form_gives_the_step(build, scheme):
    for path in FLOWS[build]:
        flow, stepper = start(build, scheme=scheme, correction="none", petsc_options=PATHS[path])
        if path == FLOWS[build][-1]:
            assert_is_next_step(flow, stepper)
        stepper.run(3.7e-3)
        assert_is_next_step(flow, stepper)
        if flow._problem.space.mesh.comm.size == 1:
            assert type(stepper._evolution.integrator.solver.current).__name__ == path


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize(
    "build", [several, walls, repaired, constrained, reacting], ids=lambda build: build.__name__
)
def test_the_form_gives_an_adaptive_step(build):
    for scheme in ORDERS:
        flow, stepper = start(
            build, scheme=scheme, tolerance=0.02, dt_max=1e-3, petsc_options=EXACT
        )
        stepper.run(3e-3)
        assert_is_next_step(flow, stepper)


@pytest.mark.parametrize("build", [forced, dirichlet], ids=lambda build: build.__name__)
@pytest.mark.parametrize("scheme", ["bdf2", "cn"])
def test_asking_for_the_form_changes_nothing(build, scheme):
    def run(asks):
        flow, stepper = start(build, scheme=scheme)
        records = []
        for end in (2e-3, 4e-3):
            if asks:
                stepper.weak_form()
            history = stepper.run(end)
            records += [history.t, history.energy, history.modified_energy, history.iterations]
        return np.concatenate([*records, *map(owned, flow._problem.fields)])

    assert run(asks=True) == pytest.approx(run(asks=False), rel=1e-14)


def test_the_form_asks_for_data_as_a_step_does():
    c, seen = field(), []
    time = fem.Constant(c.function_space.mesh, 2.0)
    flow = eop.GradientFlow(double_well(c), c)
    eop.Stepper(flow, 0.25, scheme="cn", time=time, before_step=seen.append).weak_form()
    assert (seen, float(time.value)) == ([2.125, 2.25], 2.0)


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize(
    ("build", "path"), [*((several, path) for path in PATHS), (dirichlet, "Multigrid")]
)
def test_only_the_table_of_blocks_knows_their_order(build, path, monkeypatch):
    def run():
        flow, stepper = start(build, tolerance=1e-3, petsc_options=PATHS[path])
        history = stepper.run(0.01)
        return np.concatenate([history.t, history.energy, *map(owned, flow._problem.fields)])

    expected = run()
    monkeypatch.setattr(blocks, "SYSTEM", (blocks.NU, blocks.OMEGA, blocks.MU, blocks.PHI))
    assert run() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize(
    "build", [mixture, several, forced, walls, viscous], ids=lambda f: f.__name__
)
@pytest.mark.parametrize("rtol", [1e-6, 1e-12])
def test_the_mass_repair_stays_at_the_solvers_tolerance(build, rtol):
    """Or it would hide an operator that leaks."""
    for path in FLOWS[build]:
        _, stepper = start(build, petsc_options=PATHS[path] | {"ksp_rtol": rtol})
        stepper.run(2e-3)
        (solve,) = stepper._evolution.attempt(None)[0].solves
        system, size = solve.system, largest(solve.balance.change)
        assert np.abs(solve.balance.mass_repair).max() < 10 * rtol * size
        # The box solver imposes the mean itself, so the equation's own sum is checked too.
        outflow = system.step * system.terms.mobility.apply(solve.balance.mu).sum(axis=1)
        leak = system.space.layout.sum(outflow) * system.space.problem.conserved
        assert np.abs(leak).max() < 1e-11 * size
