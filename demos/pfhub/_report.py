"""Reference energies, and a run's energies beside them.

The benchmarks and the uploaded results are from PFHub, https://pages.nist.gov/pfhub, by NIST,
CHiMaD and the people who contribute to it.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[2]))

from mpi4py import MPI

import numpy as np
from _common import say
from matplotlib.figure import Figure

from validation.references import reference

TIMES = [1, 5, 10, 20, 50, 100, 200, 500, 1000]
_HEADER = "time,free_energy"
_RANGE = {"lowest": "lowest PFHub upload", "highest": "highest PFHub upload"}
_SOURCES = {
    "1b": {"spectral": "cosine spectral code, 320² modes", "memphis": "MEMPHIS upload to PFHub"},
    "1c": _RANGE,
    "2b": _RANGE,
}


def report(benchmark, history, folder):
    """Print the energies at `TIMES`, and write PFHub's `free_energy.csv` and a plot of it."""
    references = {
        label: {t: e for t, e in reference(f"pfhub_{benchmark}", source)["energy"].items() if t > 0}
        for source, label in _SOURCES.get(benchmark, {}).items()
    }
    say(f"{'t':>6}{'fem-eop':>10}" + "".join(f"  {source}" for source in references))
    for record in history:
        if record.t in TIMES:
            beside = (f"  {row.get(record.t, ''):>{len(key)}}" for key, row in references.items())
            say(f"{record.t:6g}{record.energy:10.5g}" + "".join(beside))

    if MPI.COMM_WORLD.rank == 0:
        rows = np.column_stack([history.t, history.energy])
        np.savetxt(folder / "free_energy.csv", rows, "%.12g", ",", header=_HEADER, comments="")
        figure = Figure(figsize=(6.4, 4), dpi=130, layout="constrained")
        axes = figure.add_subplot(title=f"PFHub {benchmark}", xlabel="t", ylabel="free energy")
        axes.semilogx(*rows[1:].T, label="fem-eop")
        for (source, row), marker in zip(references.items(), "ox", strict=False):
            axes.plot(list(row), list(row.values()), marker, fillstyle="none", label=source)
        axes.legend(frameon=False)
        figure.savefig(folder / "free_energy.png")
    say(f"{len(history) - 1} steps. See free_energy.csv, free_energy.png and field.png in {folder}")
