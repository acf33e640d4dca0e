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
    try:
        if advance is settle:
            # The last of several solves gives the step's φ.
            spare = LinearSolver(integrator.space, evolution.settings.options)
            try:
                *earlier, last = settle(
                    replace(integrator, solver=spare), state, dt, end, rtol
                ).solves
            finally:
                spare.destroy()
            if earlier:
                integrator, state, dt = euler(integrator), last.before, last.dt
        _, stage = integrator.prepare(state, dt, end)
        statement = Statement(integrator.discretisation, stage)
        if stage.theta < 1:
            clock.announce(end)
        return statement.finish()
    finally:
        clock.set(evolution.t)
