"""A run's energies beside those of references.toml."""

from decimal import Decimal

from validation.markdown import digits, percent, table
from validation.references import reference


def largest_difference(ours, theirs):
    return max(abs(value / theirs[t] - 1) for t, value in ours.items() if t in theirs)


def beside(energies, problem, labels, count=5):
    """A table of `energies`, {t: E}, above those of the sources in `labels`, {source: label}."""
    rows = [["fem-eop", *(digits(energy, count) for energy in energies.values())]]
    for source, label in labels.items():
        theirs = reference(problem, source, Decimal)["energy"]
        rows.append([label, *(theirs[t] for t in energies)])
    return table(["$E$ at $t$ =", *(f"{t:g}" for t in energies)], *rows)


def among_uploads(study, run, problem, margin, count=5):
    """A table of the run and the range of PFHub's uploads, and a sentence on how they compare."""
    lowest, highest = (reference(problem, s, Decimal)["energy"] for s in ("lowest", "highest"))
    energies = run.energies(lowest)
    gaps = {t: _gap(energy, lowest[t], highest[t]) for t, energy in energies.items()}
    claim = f"The energy is within {margin:.0%} of the range of the uploads"
    study.expect(max(map(abs, gaps.values())) < margin, claim)

    labels = {"lowest": "Lowest upload", "highest": "Highest upload"}
    yield beside(energies, problem, labels, count)
    outside = [
        f"at $t = {t:g}$, where it is {percent(gap)} {'above' if gap > 0 else 'below'}"
        for t, gap in gaps.items()
        if gap
    ]
    but = ", except " + ", and ".join(outside) if outside else " at all these times"
    yield f"$E$ lies in the range of the uploads{but}."


def _gap(energy, lowest, highest):
    """How far outside a range, as a share; 0 if inside it to the digits that the range has."""
    if lowest <= Decimal(energy).quantize(Decimal(lowest)) <= highest:
        return 0
    return energy / float(lowest if energy < lowest else highest) - 1
