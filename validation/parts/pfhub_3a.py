"""The whole dendrite benchmark on a mesh that adapts, against a finer run and the uploads."""

import numpy as np

from validation.markdown import digits, percent, table
from validation.references import reference

TIMES = (300, 600, 900, 1200, 1500)
RUNS = {"fem-eop": "", "fem-eop, finer": " --size 1.9 --tolerance 1e-4 --accuracy 2e-4"}
SOURCES = {
    "differences": "Finite differences, extrapolated",
    "ampe": "The AMPE upload",
    "moose": "The MOOSE upload",
    "prisms": "The PRISMS-PF upload, ± 3",
}


def measure(study):
    runs = {name: study.demo(f"pfhub/adaptive_dendrite.py{x}") for name, x in RUNS.items()}
    rows = [
        [name, *(digits(x, 4) for x in (*run.measured["tips"], run.measured["solid"]))]
        for name, run in runs.items()
    ]
    for source, label in SOURCES.items():
        theirs = reference("pfhub_3a", source)
        solid = theirs.get("solid", {}).get(1500, "")
        rows.append([label, *(theirs["tip"].get(t, "") for t in TIMES), solid])
    yield table(["Tip at $t$ =", *TIMES, "Solid fraction at 1500"], *rows)

    usual, finer = (np.array(run.measured["tips"]) for run in runs.values())
    gap, early = np.abs(usual / finer - 1).max(), reference("pfhub_3a", "differences")["tip"][300]
    study.expect(study.quick or gap < 0.01, "The tip has converged within 1%")
    is_near = abs(finer[0] / early - 1) < 0.01
    study.expect(study.quick or is_near, "The tip is that of finite differences, within 1%")
    costs = (
        f"{run.steps} steps and {run.seconds:.0f} s, "
        f"and ends with {run.measured['nodes']:,.0f} nodes"
        for run in runs.values()
    )
    yield "The two runs' tips differ by at most {}. The first takes {}. The finer takes {}.".format(
        percent(gap), *costs
    )
