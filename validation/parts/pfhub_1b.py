"""Spinodal decomposition in a closed square, against the cosine code."""

from validation.markdown import percent, power_of_ten, table
from validation.parts._energies import beside, largest_difference
from validation.references import reference

DEMO = "pfhub/spinodal_decomposition.py --benchmark 1b"


def measure(study):
    spectral = reference("pfhub_1b")["energy"]
    times = [t for t in spectral if t > 0]
    variants = {
        "As above": "",
        "A first step of $10^{-8}$": " --dt 1e-8",
        "A first step of 100": " --dt 100",
        r"Split as in the paper, with $Q = \sqrt{F + 1}$ for the well $F$": " --root",
        "On to $t = 10^6$": " --end 20" if study.quick else " --end 1e6",
    }
    runs = {label: study.demo(DEMO + options) for label, options in variants.items()}
    labels = {"spectral": "Spectral reference", "memphis": "The MEMPHIS upload"}
    yield beside(runs["As above"].energies(times), "pfhub_1b", labels)

    rows = []
    for label, run in runs.items():
        error = largest_difference(run.energies(times), spectral)
        study.expect(error < 0.004, f"{run.folder.name} is within 0.4% of the spectral energy")
        drift = power_of_ten(study.mass_drift(run))
        rows.append([label, f"{run.steps:,}", f"{run.seconds:.0f} s", percent(error), drift])
    header = ["Run", "Steps", "Time", "Largest difference from the spectral $E$", "Drift of mass"]
    yield table(header, *rows)
