"""The weak form of the step that would be tried next."""

from dataclasses import replace

from fem_eop._errors import Inadmissible
from fem_eop.form.solver import FormStater
from fem_eop.form.weak_form import WeakForm
from fem_eop.run.evolution import Evolution
from fem_eop.stepping.failures import Failure


def next_weak_form(evolution: Evolution) -> WeakForm:
    """It tries the step with a spare solver, and leaves the stepper as it was."""
    trial = evolution.control.first_trial(evolution.state, evolution.plan, None)
    integrator = evolution.integrator.at_order(evolution.plan.order, trial.state, trial.dt)
    coupled, options = integrator.solver.coupled, evolution.settings.options
    spare = FormStater(integrator.discretisation, options, coupled.equilibrium if coupled else None)
    try:
        trial.advance(replace(integrator, solver=spare), *trial[1:])
    except (Failure, Inadmissible):
        # The form of a step that fails may show why.
        if spare.form is None:
            raise
    finally:
        spare.destroy()
        evolution.recall()
    assert spare.form is not None
    return spare.form
