"""Plain DOLFINx solves `stepper.weak_form()`, and gets the step that the stepper then takes.

The form is differentiated by UFL and assembled by FFCx, and the solvers use neither for the energy.
Every feature of a flow belongs in `features.py`.
"""

import numpy as np
import pytest
import relaxing
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from features import (
    FLOWS,
    PATHS,
    constrained,
    dirichlet,
    forced,
    mixture,
    paths_for,
    reacting,
    repaired,
    several,
    start,
    viscous,
    walls,
)
from problems import (
    EXACT,
    ORDERS,
    double_well,
    field,
    largest,
    owned,
    sibling,
    unwarned,
)

import fem_eop as eop
from fem_eop.discrete.space import blocks
from fem_eop.flow.components import rows_of

pytestmark = unwarned
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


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
    solved, problem = solution(form), flow._problem
    scalar, state = fem.Function(problem.space), stepper._evolution.state
    # A nonlinear equation at the nodes is met only by the projection after the form's step.
    is_projected = any(equation.degree > 1 for equation in problem.equations.values())
    for index, row in enumerate([*rows_of(problem.fields), *state.mu]):
        expected = owned(sibling(scalar, solved.sub(index)))
        slack = 3e-3 if is_projected and index < len(state.mu) else 1e-8
        assert largest(row[: len(expected)] - expected) < slack * max(1, largest(expected))
    # The stepper solves for these again, which changes them only if the coupling is nonlinear.
    coupling = stepper._evolution.integrator.energy.coupling
    if coupling and coupling.is_quadratic:
        given = [u for u in relaxing.unknowns(flow) if isinstance(u, fem.Function)]
        rows = [row for u in given for row in u.x.array.reshape(len(scalar.x.array), -1).T]
        for index, row in enumerate(rows, solved.function_space.num_sub_spaces - len(rows)):
            assert largest(sibling(scalar, solved.sub(index)).x.array - row) < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("build", FLOWS, ids=lambda build: build.__name__)
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.sampled(7)
def test_the_form_gives_the_step(build, scheme):
    flow, stepper = start(build, scheme=scheme, correction="none", petsc_options=EXACT)
    assert_is_next_step(flow, stepper)
    stepper.run(3.7e-3)
    assert_is_next_step(flow, stepper)


@pytest.mark.parallel(long=True)
@pytest.mark.parametrize(
    "build", [several, walls, repaired, constrained, reacting], ids=lambda build: build.__name__
)
@pytest.mark.sampled(2)
@pytest.mark.long
def test_the_form_gives_an_adaptive_step(build):
    for scheme in (*ORDERS, "auto"):
        flow, stepper = start(
            build, scheme=scheme, tolerance=0.02, dt_max=1e-3, petsc_options=EXACT
        )
        stepper.run(3e-3)
        assert_is_next_step(flow, stepper)


@pytest.mark.parametrize("build", [mixture, several, viscous], ids=lambda build: build.__name__)
@pytest.mark.long
def test_the_form_gives_a_step_of_a_high_order(build):
    flow, stepper = start(build, 1e-5, scheme="auto", tolerance=1e-6, petsc_options=EXACT)
    stepper.run(1, callback=lambda _: stepper._evolution.plan.order > 3)
    assert stepper._evolution.plan.order == 4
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
    ("build", "path"), [*((several, path) for path in paths_for(several)), (dirichlet, "multigrid")]
)
@pytest.mark.sampled(2)
@pytest.mark.long
def test_only_the_table_of_blocks_knows_their_order(build, path, monkeypatch):
    def run():
        flow, stepper = start(build, tolerance=1e-3, **PATHS[path])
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
    for path in paths_for(build):
        options = PATHS[path]["petsc_options"] | {"ksp_rtol": rtol}
        _, stepper = start(build, **PATHS[path] | {"petsc_options": options})
        stepper.run(2e-3)
        (solve,) = stepper._evolution.attempt(None)[0].solves
        system, size = solve.system, largest(solve.balance.change)
        assert np.abs(solve.balance.mass_repair).max() < 10 * rtol * size
        # The box solver imposes the mean itself, so the equation's own sum is checked too.
        outflow = system.step * system.terms.mobility.apply(solve.balance.mu).sum(axis=1)
        leak = system.space.layout.sum(outflow) * system.space.problem.conserved
        assert np.abs(leak).max() < 1e-11 * size
