"""The other computed tables of references.toml, against the codes in validation/independent/."""

from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from validation.independent import alloy, dendrite, electrostatics, nucleus, obstacle, precipitate
from validation.markdown import digits, table
from validation.references import reference

# A share of the value, and half of the last digit that is stored for the values near 0.
RELATIVE, ABSOLUTE = 0.001, 0.0005


class Case(NamedTuple):
    """With two spacings the result is extrapolated to the spacing 0, as for order 2."""

    title: str
    solve: Callable
    spacings: tuple[float, ...]
    quick_spacings: tuple[float, ...]


_BENCHMARK = partial(dendrite.solve, D=10, undercooling=0.3, side=160)
_YOUNG = partial(dendrite.solve, D=2, undercooling=0.55, side=64)
_SHARP = partial(precipitate.solve, sharp=True)
CASES = {
    "pfhub_3a.differences": Case("PFHub 3a", _BENCHMARK, (160 / 300, 0.4), (0.8, 2 / 3)),
    "dendrite.differences": Case("The young dendrite", _YOUNG, (0.4, 0.2), (1, 0.8)),
    "alloy_front.differences": Case("The alloy's front", alloy.solve, (0.2, 0.1), (0.75, 0.6)),
    "pfhub_4a.fourier": Case("PFHub 4a", precipitate.solve, (0.4,), (1,)),
    "pfhub_4a.fourier_sharp": Case("PFHub 4a from a sharp start", _SHARP, (0.4,), (1,)),
    "pfhub_6a.cosine": Case("PFHub 6a", electrostatics.solve, (100 / 128,), (2,)),
    "pfhub_8a.radial": Case("PFHub 8a", nucleus.solve, (0.05, 0.025), (0.2, 0.1)),
    "obstacle.differences": Case("The obstacle", obstacle.solve, (0.4, 0.2), (0.5,)),
}
LABELS = {
    "tip": "tip",
    "solid": "solid's area",
    "front": "θ with the current",
    "trapping": "θ without it",
    "along_x": "along x",
    "diagonal": "diagonal",
    "elastic": "elastic energy",
    "energy": "$E$",
    "radius_4_95": "first radius 4.95",
    "radius_5_05": "first radius 5.05",
}


def measure(study):
    rows, slack = [], 10 if study.quick else 1
    for name, case in CASES.items():
        stored = reference(*name.split("."), Decimal)
        spacings = case.quick_spacings if study.quick else case.spacings
        times = sorted({t for values in stored.values() for t in values})
        results = [case.solve(spacing, times) for spacing in spacings]
        for key, values in stored.items():
            label = f"{case.title}, {LABELS[key]}"
            computed = [extrapolate(spacings, [r[key][t] for r in results]) for t in values]
            is_near = all(
                abs(ours - theirs) < slack * max(RELATIVE * theirs, ABSOLUTE)
                for ours, theirs in zip(computed, map(float, values.values()), strict=True)
            )
            study.expect(is_near, f"{label}: the code gives the stored values")
            columns = [f"{h:.2g}" for h in spacings], values.values(), map(_printed, computed)
            rows.append([label, *(", ".join(map(str, column)) for column in columns)])
    yield table(["Reference", "Spacing of the grid", "Stored", "Computed"], *rows)


def extrapolate(spacings, values):
    if len(values) == 1:
        return values[0]
    coarse, fine = values
    return fine + (fine - coarse) / ((spacings[0] / spacings[1]) ** 2 - 1)


def _printed(value):
    return digits(value, 5) if abs(value) > 1e-6 else 0
