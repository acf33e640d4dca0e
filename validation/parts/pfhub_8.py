"""Nucleation: one nucleus against a radial code, and Avrami's exponents against published runs."""

import numpy as np

from validation.markdown import digits, percent, table
from validation.references import reference

# The seeds, a time by which 90% is solid, and the published mean and standard deviation.
MANY = {"8b": (range(1, 11), 110, 1.98, 0.08), "8c": ((1,), 300, 3.08, 0.26)}


def measure(study):
    rows, worst = [], 0.0
    for radius in ("4.95", "5.05"):
        run = study.demo(f"pfhub/nucleation.py --benchmark 8a --radius {radius}")
        theirs = reference("pfhub_8a", "radial")[f"radius_{radius.replace('.', '_')}"]
        ours = {t: 1000 * fraction for t, fraction, _ in run.measured["counts"] if t in theirs}
        # A nucleus that has dissolved is measured against its first size.
        worst = max(
            worst, *(abs(y - theirs[t]) / (theirs[t] or theirs[20]) for t, y in ours.items())
        )
        rows.append(
            [f"{radius}, fem-eop", *(digits(y, 4) if y > 1e-3 else 0 for y in ours.values())]
        )
        rows.append([f"{radius}, a radial code", *(f"{theirs[t]:g}" for t in ours)])
    study.expect(study.quick or worst < 0.02, "8a is within 2% of the radial code")
    yield table(
        ["8a: 1000 × the solid fraction, by first radius", *(f"t = {t}" for t in ours)], *rows
    )
    yield f"The largest difference is {percent(worst)}."

    rows = []
    for name, (seeds, end, mean, deviation) in MANY.items():
        command = f"pfhub/nucleation.py --benchmark {name}" + f" --until {end}" * (not study.quick)
        seeds = seeds[:1] if study.quick else seeds
        exponents = [study.demo(f"{command} --seed {k}").measured["exponent"] or 0 for k in seeds]
        is_within = abs(np.mean(exponents) - mean) < deviation * (1 if len(seeds) > 1 else 2)
        study.expect(study.quick or is_within, f"{name} lies in the published spread")
        spread = f" ± {np.std(exponents, ddof=1):.2f}" if len(exponents) > 1 else ""
        rows.append(
            [name, len(exponents), f"{np.mean(exponents):.2f}{spread}", f"{mean} ± {deviation}"]
        )
    yield table(["Avrami's exponent", "Runs", "fem-eop", "Mancias and others"], *rows)
