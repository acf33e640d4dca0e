"""Ostwald ripening, against the uploads."""

from validation.markdown import power_of_ten
from validation.parts._energies import among_uploads


def measure(study):
    run = study.demo("pfhub/ostwald_ripening.py")
    # The uploads are not converged, so a right answer can lie just outside their range.
    yield from among_uploads(study, run, "pfhub_2b", margin=0.03, count=4)
    drift = power_of_ten(study.mass_drift(run, "mass_c"))
    yield f"The run takes {run.steps:,} steps, and the mass of $c$ drifts by {drift}."
