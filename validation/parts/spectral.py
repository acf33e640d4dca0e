"""The spectral tables of references.toml, against the code in validation/spectral/."""

from decimal import Decimal
from typing import NamedTuple

from validation.markdown import digits, minus, percent, table
from validation.parts._energies import largest_difference
from validation.references import reference
from validation.spectral import problems
from validation.spectral.integrate import solve


class Case(NamedTuple):
    title: str
    modes: int
    dt: float
    quick_end: float
    limit: float = 0.001


CASES = {
    "pfhub_1b": Case("PFHub 1b", 320, 0.25, quick_end=10),
    # No grid resolves its first edge, and the table itself moves by 0.2% from 256² to 512² modes.
    "star": Case("The star", 512, 0.004, quick_end=0.1, limit=0.002),
    "ellipse": Case("The ellipse and circle", 128, 1e-4, quick_end=0.02),
    "crystal_seed": Case("The crystal seed", 128, 0.1, quick_end=10),
    "epitaxy": Case("Epitaxy", 128, 0.0025, quick_end=0.1),
    "coherent": Case("The coherent spinodal", 64, 0.1, quick_end=10),
    "copolymer": Case("The copolymer", 64, 0.1, quick_end=10),
}
SYMBOLS = {"energy": "$E$", "roughness": "$W$"}


def measure(study):
    for name, case in CASES.items():
        stored, printed = reference(name), reference(name, number=Decimal)
        times = [t for t in stored["energy"] if not study.quick or t <= case.quick_end]
        computed = solve(getattr(problems, name)(case.modes), times, case.dt)
        worst = max(largest_difference(computed[key], stored[key]) for key in stored)
        study.expect(worst < case.limit, f"{case.title} is within {case.limit:.1%} of its table")

        rows = []
        for key, values in printed.items():
            rows.append([f"{SYMBOLS[key]}, stored", *(minus(values.get(t, "")) for t in times)])
            again = (digits(computed[key][t], 6) if t in values else "" for t in times)
            rows.append([f"{SYMBOLS[key]}, computed", *again])
        settings = f"on {case.modes}² modes with steps of {case.dt:g}"
        yield f"**{case.title}**, {settings}. The largest difference is {percent(worst)}."
        yield table(["$t$", *(f"{t:g}" for t in times)], *rows)
