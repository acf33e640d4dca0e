"""The shape of a precipitate with a misfit, against a Fourier code and an upload."""

from decimal import Decimal

import numpy as np

from validation.markdown import digits, power_of_ten, table
from validation.references import reference

_UPLOAD = {"fenics": "upload, sharp start"}
SOURCES = {
    "4a": {"fourier": "Fourier code", "fourier_sharp": "Fourier code, sharp start", **_UPLOAD},
    "4g": _UPLOAD,
}
# Each ellipse, and the circle that it must end as.
ALIKE = {"4e": "4a", "4g": "4c", "4f": "4b", "4h": "4d"}
# This shape is so soft that the default cells pin it, with axes that differ by 0.5%.
FINER = {"4f": " --size 0.8 --accuracy 1e-4"}


def measure(study):
    rows, ends, motion = [], {}, 0.0
    cases = sorted([*ALIKE, *ALIKE.values()])
    for name in cases[::6] if study.quick else cases:
        run = study.demo(f"pfhub/elastic_precipitate.py --benchmark {name}{FINER.get(name, '')}")
        study.mass_drift(run)
        measured, energy = run.measured, run.history["energy"][-1]
        motion = max(motion, *np.abs(np.divide(measured["halfway"], measured["radii"]) - 1))
        ends[name] = np.array([*measured["radii"], measured["elastic"], energy])
        rows.append([f"{name}, fem-eop", *(digits(x, 4) for x in ends[name]), run.steps])
        for source, label in SOURCES.get(name, {}).items():
            columns = reference(f"pfhub_{name}", source, Decimal).values()
            along, diagonal, *energies = (column[1e5] for column in columns)
            rows.append([f"{name}, {label}", along, diagonal, "", *energies])
            theirs = np.array([along, diagonal, along, *energies], float)
            is_near = np.allclose(ends[name], theirs, rtol=0.01)
            study.expect(study.quick or is_near, f"{name} is within 1% of the {source} result")
    study.expect(study.quick or motion < 1e-4, "Every shape is at rest, within 0.01%")
    for ellipse, circle in {} if study.quick else ALIKE.items():
        is_same = np.allclose(ends[ellipse], ends[circle], rtol=0.002)
        study.expect(is_same, f"{ellipse} ends as {circle} does, within 0.2%")
    yield table(["Case", "Along x", "Diagonal", "Along y", "Elastic energy", "$E$", "Steps"], *rows)
    yield f"In a run's second half, no distance changes by over {power_of_ten(motion)} of itself."
