"""PRISMS-PF's variant of the dendrite benchmark, against that code's own run."""

import numpy as np

from validation.markdown import digits, percent, table
from validation.parts.pfhub_3a import RUNS
from validation.references import reference


def measure(study):
    theirs, rows = reference("pfhub_3a", "prisms_run")["tip"], []
    for name, options in RUNS.items():
        tips = study.demo(f"pfhub/adaptive_dendrite.py --prisms{options}").measured["tips"]
        gap = np.abs(np.divide(tips, list(theirs.values())) - 1).max()
        study.expect(study.quick or gap < 0.01, f"{name}: the tip is PRISMS-PF's, within 1%")
        rows.append([name, *(digits(tip, 4) for tip in tips), percent(gap)])
    rows.append(["PRISMS-PF 2.4", *(digits(tip, 4) for tip in theirs.values())])
    yield table(["Tip at $t$ =", *(f"{t:g}" for t in theirs), "Largest difference"], *rows)
