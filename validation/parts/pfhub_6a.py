"""Electrostatics, against a cosine code and an upload."""

from validation.markdown import percent
from validation.parts._energies import beside, largest_difference
from validation.references import reference


def measure(study):
    run = study.demo("pfhub/electrostatics.py --benchmark 6a")
    energies = {t: energy for t, energy in run.measured["reported"] if t > 0}
    worst = largest_difference(energies, reference("pfhub_6a", "cosine")["energy"])
    study.expect(worst < 0.01, "PFHub's free energy is within 1% of the cosine code's")
    study.mass_drift(run)
    yield beside(energies, "pfhub_6a", {"cosine": "A cosine code", "memphis": "The MEMPHIS upload"})
    yield f"The run takes {run.steps} steps, and is within {percent(worst)} of the cosine code."
