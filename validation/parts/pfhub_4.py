"""The shape of a precipitate with a misfit, against a Fourier code and an upload."""

from decimal import Decimal

import numpy as np

from validation.markdown import digits, table
from validation.references import reference

SOURCES = {
    "4a": {"fourier": "a Fourier code", "fenics": "upload"},
    "4c": {},
    "4g": {"fenics": "upload"},
}


def measure(study):
    rows, ends = [], {}
    for name, sources in SOURCES.items():
        run = study.demo(f"pfhub/elastic_precipitate.py --benchmark {name}")
        study.mass_drift(run)
        measured, energy = run.measured, run.history["energy"][-1]
        ends[name] = np.array([*measured["radii"], measured["elastic"], energy])
        rows.append([f"{name}, fem-eop", *(digits(x, 4) for x in ends[name]), run.steps])
        for source, label in sources.items():
            columns = reference(f"pfhub_{name}", source, Decimal).values()
            along, diagonal, *energies = (column[1e5] for column in columns)
            rows.append([f"{name}, {label}", along, diagonal, "", *energies])
            theirs = np.array([along, diagonal, along, *energies], float)
            is_near = np.allclose(ends[name], theirs, rtol=0.01)
            study.expect(study.quick or is_near, f"{name} is within 1% of the {source} result")
    is_same = np.allclose(ends["4g"], ends["4c"], rtol=0.002)
    study.expect(study.quick or is_same, "4g ends as 4c does, within 0.2%")
    yield table(["Case", "Along x", "Diagonal", "Along y", "Elastic energy", "$E$", "Steps"], *rows)
