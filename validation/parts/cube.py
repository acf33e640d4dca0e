"""A large run in three dimensions keeps its mass, and lowers its energy."""

from validation.markdown import power_of_ten


def measure(study):
    run = study.demo("spinodal_3d.py")
    drift = power_of_ten(study.mass_drift(run))
    yield f"The run takes {run.steps} steps, and the mass drifts by {drift}."
