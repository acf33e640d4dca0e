"""Spinodal decomposition in a T, against the uploads."""

from validation.markdown import power_of_ten
from validation.parts._energies import among_uploads


def measure(study):
    run = study.demo("pfhub/spinodal_decomposition.py --benchmark 1c")
    yield from among_uploads(study, run, "pfhub_1c", margin=0.01)
    drift = power_of_ten(study.mass_drift(run))
    yield f"The run takes {run.steps:,} steps, and the mass drifts by {drift}."
