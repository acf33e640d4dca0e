"""The weak form of the step that would be tried next."""

from dataclasses import replace

from fem_eop.form.weak_form import Statement, WeakForm
from fem_eop.solvers.choice import LinearSolver
from fem_eop.stepping.evolution import Evolution
from fem_eop.stepping.settling import euler, settle


def next_weak_form(evolution: Evolution) -> WeakForm:
    """It takes no step, and leaves the solver what it has learnt."""
    evolution.follow_edits()
    integrator, clock = evolution.integrator, evolution.settings.clock
    advance, state, dt, end, rtol = evolution.control.first_trial(
        evolution.state, evolution.plan, None
    )
    multipliers = state.multipliers.values
    try:
        if advance is settle or integrator.constraints:
            # Only solving tells the multipliers, and from where the last of several solves starts.
            spare = LinearSolver(integrator.space, evolution.settings.options)
            try:
                solves = advance(replace(integrator, solver=spare), state, dt, end, rtol).solves
            finally:
                spare.destroy()
            multipliers = solves[-1].multipliers
            if len(solves) > 1:
                integrator, state, dt = euler(integrator), solves[-1].before, solves[-1].dt
        _, stage = integrator.prepare(state, dt, end)
        statement = Statement(integrator.discretisation, stage, multipliers)
        if stage.theta < 1:
            clock.announce(end)
        return statement.finish()
    finally:
        clock.set(evolution.t)
