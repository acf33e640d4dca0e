"""What the paper's experiments share: the runs and their tables."""

import csv
import math
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[2]))

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded first)

import numpy as np
from dolfinx import fem
from means import DEGREE, mean, rms

import fem_eop as eop
from validation import references

FINER_DEGREE = 6
IEQ_AND_EOP = {
    "IEQ-CN": {"scheme": "cn", "correction": "none"},
    "EOP-CN": {"scheme": "cn", "correction": "eop"},
}


@dataclass(frozen=True)
class Problem:
    """A gradient flow on a periodic square.

    Attributes:
        side: The ends of the square, along either axis.
        initial: Sets the initial values of the field that it is given.
        model: Gives that field's flow, and its auxiliary Q(φ) in UFL.
        table: Its name in validation/references.toml, if a Fourier code has solved it too.
    """

    side: tuple[float, float]
    initial: Callable[[fem.Function], None]
    model: Callable[[fem.Function], tuple]
    table: str | None = None

    @property
    def fourier(self):
        """The Fourier code's values: {column: {time: value}}."""
        return references.reference(self.table) if self.table else {}

    def mesh(self, cells):
        lower, upper = self.side
        return eop.box((lower, lower), (upper, upper), cells=(cells, cells), periodic=True)

    def start(self, mesh, degree=DEGREE):
        """The initial field, its flow and Q."""
        phi = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)), name="phi")
        self.initial(phi)
        return phi, *self.model(phi)


def compare(folder, size, problem, methods):
    """Run the reference solutions, and each of `methods`: {label: keywords of `Stepper`}.

    Writes three files for each run, `summary.csv`, and `fourier.csv` if there are such values.
    """
    mesh, times = problem.mesh(size.cells), _sample_times(size, problem)
    runs = {}
    if size.tolerance:
        runs["reference"] = {"dt": size.dt / 100, "tolerance": size.tolerance}
        if size.finer:
            runs["finer"] = runs["reference"]
    runs |= {label: {"dt": size.dt} | keywords for label, keywords in methods.items()}

    summary, checks, reference = [], [], {}
    for label, keywords in runs.items():
        began = time.process_time()
        phi, flow, Q = problem.start(mesh, FINER_DEGREE if label == "finer" else DEGREE)
        rows, steps, frames = [], [], {}
        with eop.Stepper(flow, **keywords) as stepper, warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", UserWarning)
            for t in times:
                history = stepper.run(t, progress=False)
                steps += history[1:]
                row = _measure(history[-1], phi, Q, *stepper.q)
                if label == "reference":
                    reference[t] = (row["energy"], phi.copy())
                if reference:
                    row["energy_error"] = row["energy"] - reference[t][0]
                    row["modified_energy_error"] = row["modified_energy"] - reference[t][0]
                    row["phi_error"] = rms(phi - reference[t][1])
                if t in size.times:
                    frames[f"{t:g}"] = _on_lattice(phi)
                rows.append(row)
        steps = eop.History(steps)
        write_table(folder / f"{label}.csv", rows)
        write_table(
            folder / f"{label}_steps.csv",
            [
                {k: getattr(s, k) for k in ("t", "energy", "modified_energy", "factor")}
                for s in steps
            ],
        )
        np.savez(folder / f"{label}_fields.npz", side=problem.side, **frames)
        seconds = time.process_time() - began
        summary.append(_summarise(label, keywords, rows, steps) | note(label, said, seconds))
        checks += _against_fourier(label, rows, problem.fourier)
    if checks:
        write_table(folder / "fourier.csv", checks)
    write_table(folder / "summary.csv", summary)


def note(label, said, seconds):
    """Print how a run went, and give that as columns of the summary."""
    print(f"{label}: {seconds:.0f} s", flush=True)
    for warning in said:
        print(f"  {warning.category.__name__}: {warning.message}", flush=True)
    return {"warnings": " ".join(w.category.__name__ for w in said), "seconds": round(seconds, 1)}


def write_table(path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def _sample_times(size, problem):
    """Whole numbers of steps, so that sampling shortens none, and the times asked for."""
    count = max(int(size.times[-1] / size.dt + 1e-9), 1)
    steps = np.r_[np.linspace(0, count, size.samples + 1), np.geomspace(1, count, size.samples)]
    tabulated = [t for values in problem.fourier.values() for t in values if t <= size.times[-1]]
    return sorted(
        {round(float(t), 12) for t in (*steps.round() * size.dt, *size.times, *tabulated)}
    )


def _measure(record, phi, Q, q):
    return {
        "t": record.t,
        "energy": record.energy,
        "modified_energy": record.modified_energy,
        "ratio": mean(Q**2) / mean(q**2),
        "mass": record.mass,
        "roughness": rms(phi - fem.Constant(phi.function_space.mesh, mean(phi))),
    }


def _summarise(label, keywords, rows, steps):
    untouched = {"eop": 1, "req": 0}.get(keywords.get("correction", "eop"))
    last = ("t", "energy", "modified_energy", "ratio", "roughness")
    return {
        "run": label,
        "steps": len(steps),
        # Steps after which q is not Q(φ).
        "inexact_steps": np.count_nonzero(steps.factor != untouched),
        **{name: rows[-1][name] for name in last},
        "phi_error": rows[-1].get("phi_error", math.nan),
        "mass_change": np.abs(steps.mass - rows[0]["mass"]).max(),
    }


def _against_fourier(label, rows, fourier):
    return [
        {"run": label, "quantity": name, "t": row["t"], "ours": row[name], "fourier": value}
        | {"deviation": row[name] / value - 1}
        for name, values in fourier.items()
        for row in rows
        if (value := values.get(row["t"])) is not None
    ]


def _on_lattice(phi):
    """The field as an image: in pyvista's grid the points of a box are evenly spaced."""
    grid = eop.to_pyvista(phi)
    count = math.isqrt(grid.n_points)
    x = grid.points[:, :2] - grid.points[:, :2].min()
    column, row = np.rint(x / x.max() * (count - 1)).astype(int).T
    image = np.empty((count, count), np.float32)
    image[row, column] = grid[phi.name]
    return image
