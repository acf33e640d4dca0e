"""Dendrites, against finite differences, the theory of a steady tip, and PFHub's uploads."""

from validation.markdown import digits, percent, table
from validation.references import reference

# V d₀/D of a sharp interface (Karma and Rappel 1998), and d₀/D for the demo's D = 2.
STEADY_TIP, LENGTH_OVER_D = 0.0170, 0.554 / 2**2
SOURCES = {
    "differences": "Finite differences, extrapolated",
    "ampe": "The AMPE upload",
    "moose": "The MOOSE upload",
}


def measure(study):
    def check(difference, bound, claim):
        study.expect(study.quick or abs(difference) < bound, f"{claim}, within {bound:.1%}")
        return percent(abs(difference))

    young, rows = study.demo("pfhub/dendrite.py --case young --tolerance 1e-4"), []
    for name, label in (("solid", "The solid's area at t = 100"), ("tip", "Its tip")):
        ours, theirs = young.history[name][-1], reference("dendrite", "differences")[name][100]
        gap = check(ours / theirs - 1, 0.005, f"The young dendrite's {name} is the reference's")
        rows.append([label, digits(ours, 4), theirs, gap, young.steps])
    study.expect(young.steps <= 300, "The young dendrite takes at most 300 steps")
    steady = study.demo("pfhub/dendrite.py --case steady")
    speed = steady.measured["speed"] * LENGTH_OVER_D
    gap = check(speed / STEADY_TIP - 1, 0.03, "The steady tip has the theory's speed")
    rows.append(
        ["The steady tip's $V d_0/D$", digits(speed, 3), f"{STEADY_TIP:.4f}", gap, steady.steps]
    )
    yield table(
        ["At an undercooling of 0.55", "fem-eop", "Reference", "Difference", "Steps"], *rows
    )

    rows, tips = [], []
    for spacing, tolerance in (("0.64", "1e-4"), ("0.48", "3e-5")):
        run = study.demo(f"pfhub/dendrite.py --case 3a --spacing {spacing} --tolerance {tolerance}")
        tips.append(run.history["tip"][-1])
        label = f"fem-eop, nodes {spacing} apart, tolerance {tolerance}"
        rows.append([label, digits(tips[-1], 4), run.steps])
    gap = check(tips[0] / tips[1] - 1, 0.01, "The tip of 3a has converged")
    for source, label in SOURCES.items():
        rows.append([label, reference("pfhub_3a", source)["tip"][300], ""])
    theirs = reference("pfhub_3a", "differences")["tip"][300]
    check(tips[1] / theirs - 1, 0.01, "The tip of 3a is that of finite differences")
    yield table(["PFHub 3a", "Tip at t = 300", "Steps"], *rows)
    yield f"Our two runs differ by {gap}."
