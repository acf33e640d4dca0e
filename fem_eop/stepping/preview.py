"""The weak form of the step that would be tried next."""

from dataclasses import replace

from fem_eop.form.relaxed import relaxed_by
from fem_eop.form.weak_form import Statement, WeakForm
from fem_eop.solvers.choice import LinearSolver
from fem_eop.stepping.evolution import Evolution
from fem_eop.stepping.settling import euler, settle


def next_weak_form(evolution: Evolution) -> WeakForm:
    """It takes no step, and leaves the solver what it has learnt."""
    evolution.follow_edits()
    integrator = evolution.integrator
    advance, state, dt, end, rtol = evolution.control.first_trial(
        evolution.state, evolution.plan, None
    )
    integrator = integrator.at_order(evolution.plan.order, state, dt)
    solver, solve = integrator.solver, None
    try:
        if advance is settle or integrator.constraints or solver.coupled:
            # Only solving tells the global unknowns, and from where the last of several starts.
            equilibrium = solver.coupled.equilibrium if solver.coupled else None
            spare = LinearSolver(integrator.space, evolution.settings.options, equilibrium)
            try:
                solves = advance(replace(integrator, solver=spare), state, dt, end, rtol).solves
            finally:
                spare.destroy()
            solve = solves[-1]
            if len(solves) > 1:
                integrator, state, dt = euler(integrator), solve.before, solve.dt
        before, stage, _ = integrator.prepare(state, dt, end)
        multipliers = solve.multipliers if solve else state.multipliers.values
        relaxed = None
        if solve and solver.coupled:
            relaxed = relaxed_by(
                stage, solve.system, solve.balance, solver.coupled.equilibrium.free
            )
        statement = Statement(integrator.discretisation, stage, multipliers, relaxed)
        if stage.theta < 1:
            integrator.announce(before, dt, end)
        return statement.finish()
    finally:
        evolution.recall()
