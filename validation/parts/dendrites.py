"""Dendrites, against finite differences and the theory of a steady tip."""

from validation.markdown import digits, percent, table
from validation.references import reference

# V d₀/D of a sharp interface (Karma and Rappel 1998), and d₀/D for the demo's D = 2.
STEADY_TIP, LENGTH_OVER_D = 0.0170, 0.554 / 2**2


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
