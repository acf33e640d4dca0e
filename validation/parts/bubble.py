"""A rising bubble, against the benchmark of Hysing and others."""

from validation.markdown import digits, percent, table
from validation.references import reference

LABELS = {"peak": "The greatest speed", "height": "The centre's height at t = 3"}


def measure(study):
    run, rows = study.demo("rising_bubble.py"), []
    for key, label in LABELS.items():
        (theirs,) = reference("bubble", "hysing")[key].values()
        gap = abs(run.measured[key] / theirs - 1)
        study.expect(study.quick or gap < 0.02, f"{label} is within 2%")
        rows.append([label, digits(run.measured[key], 4), theirs, percent(gap)])
    yield table(["Quantity", "fem-eop", "Hysing and others", "Difference"], *rows)
    yield f"The run takes {run.steps} steps, with no `dt_max`."
