"""A stepper's state as the entries of a checkpoint."""

import re
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_eop._parallel import on_root, warn
from fem_eop.discrete.auxiliaries import Square
from fem_eop.discrete.energy import Energy, Level
from fem_eop.io.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from fem_eop.io.results import is_kept_by_a_run
from fem_eop.stepping.consistency import Trust
from fem_eop.stepping.control import Plan
from fem_eop.stepping.history import Record, from_row, to_row
from fem_eop.stepping.integrator import Integrator
from fem_eop.stepping.schemes import SCHEMES
from fem_eop.stepping.state import State


@dataclass(frozen=True)
class Snapshot:
    """All that a stepper needs to go on, and how far the results folder had come, if it has one."""

    state: State
    plan: Plan
    is_adaptive: bool
    trust: Trust
    record: Record
    results: dict[str, Any] | None = None


def save(path: Path, integrator: Integrator, snapshot: Snapshot) -> None:
    """Write a checkpoint."""
    state, squares, problem = snapshot.state, integrator.energy.squares, integrator.space.problem
    comm = problem.space.mesh.comm
    if snapshot.results is None and on_root(comm, lambda: is_kept_by_a_run(path)):
        raise FileExistsError(
            f"{path} is the checkpoint from which its results folder resumes, and run keeps it "
            "up to date. Save under another name."
        )
    nodal = {f"mu/{field}": values for field, values in enumerate(state.mu)}
    cellwise = {}
    for index, level in enumerate(state.levels):
        nodal |= {f"phi/{index}/{k}": level.u[k] for k in range(len(problem.fields))}
        # Under EOP q is mostly Q itself, and then there is nothing to keep.
        for k, gap in enumerate(level.gaps() if level.q is not level.exact else ()):
            cellwise[f"gap/{index}/{k}"] = squares[k].points.to_cells(gap)
    meta = {
        "t": state.t,
        "fields": len(problem.fields),
        "spans": list(state.spans),
        "offsets": [list(level.offsets) for level in state.levels],
        "auxiliaries": list(map(_label, squares)),
        "plan": asdict(snapshot.plan),
        "adaptive": snapshot.is_adaptive,
        "trust": asdict(snapshot.trust),
        "record": to_row(snapshot.record),
        "results": snapshot.results,
    }
    write_checkpoint(
        path, problem.space, Checkpoint(meta, nodal, cellwise, problem.symbols.labels())
    )


def load(path: Path, integrator: Integrator) -> Snapshot:
    """Read a checkpoint, with the user's data set to its time."""
    energy, problem = integrator.energy, integrator.space.problem
    saved = read_checkpoint(path, problem.space)
    meta, count = saved.meta, len(problem.fields)
    if meta["fields"] != count:
        raise ValueError(
            f"{path} holds {meta['fields']} fields, but this flow has {count}. "
            "To start a new run from one of them, use load_field."
        )
    names = problem.symbols.labels()
    if any(name in names and name != own for name, own in zip(saved.names, names, strict=True)):
        raise ValueError(
            f"{path} holds the fields {saved.names}, and this flow has {names}. "
            "List them in the saved order."
        )

    def rows(name: str) -> np.ndarray:
        return np.array([saved.nodal[f"{name}/{field}"] for field in range(count)])

    integrator.inputs.announce(meta["t"])
    integrator.inputs.read_coefficients(rows("phi/0"))
    record = from_row(meta["record"], problem.several)
    phis = [rows(f"phi/{index}") for index in range(len(meta["offsets"]))]
    levels, doubt = _levels(energy, saved, phis, record)
    if not np.isfinite([level.energy for level in levels]).all():
        raise ValueError(
            f"This flow's energy is not finite for the field in {path}: is it the same?"
        )
    if doubt:
        warn(problem.space.mesh.comm, doubt.format(path=path))
    modified = integrator.scheme.modified_energy(energy, levels[0], levels[:2][-1])
    return Snapshot(
        state=State(meta["t"], tuple(levels), tuple(meta["spans"]), rows("mu"), modified),
        plan=Plan.from_dict(meta["plan"]),
        is_adaptive=meta["adaptive"],
        trust=Trust(**meta["trust"]),
        record=replace(record, energy=levels[0].energy, modified_energy=modified),
        results=meta["results"],
    )


def _levels(
    energy: Energy, saved: Checkpoint, phis: list[np.ndarray], record: Record
) -> tuple[list[Level], str]:
    """The saved levels, and what the user must know of them.

    The auxiliaries are known by what they give, not by how a release spells them.
    """
    labels, texts = list(map(_label, energy.squares)), saved.meta["auxiliaries"]
    saved_labels = list(map(_reduced, texts))
    if sorted(saved_labels) == sorted(labels):
        places = np.empty(len(labels), int)
        places[np.argsort(labels, kind="stable")] = np.argsort(saved_labels, kind="stable")
        levels = [_level(energy, saved, places, index, phi) for index, phi in enumerate(phis)]
        levels = energy.comparable(levels)
        if not _has_energy(levels[0], record.energy):
            return levels, (
                f"The field in {{path}} was saved with the energy {record.energy:.9g}, and has "
                f"{levels[0].energy:.9g} in this flow. Unless you meant to change the energy, "
                "first give its terms and coefficients the values that they had then."
            )
        # What stands under a root is the library's choice, and q − Q carries over to another.
        if any(s.is_root for s in energy.squares) or _has_modified_energy(energy, levels, record):
            return levels, ""
    levels = energy.comparable([energy.start(phi) for phi in phis])
    if saved_labels != texts and not saved.cellwise and _has_energy(levels[0], record.energy):
        # That release split some energies otherwise. With q = Q, nothing is lost.
        return levels, ""
    return levels, (
        "The energy's split or quadrature rule differs from that in {path}, "
        "so q is rebuilt from phi."
    )


def _level(
    energy: Energy, saved: Checkpoint, places: np.ndarray, index: int, phi: np.ndarray
) -> Level:
    """One level. `places` has each auxiliary's number in the checkpoint."""
    fresh = energy.start(phi, [saved.meta["offsets"][index][k] for k in places])
    if f"gap/{index}/0" not in saved.cellwise:
        return fresh
    pairs = zip(energy.squares, places, strict=True)
    return fresh.with_gaps(
        [square.points.from_cells(saved.cellwise[f"gap/{index}/{k}"]) for square, k in pairs]
    )


def _label(square: Square) -> str:
    """The measure and rule of an auxiliary, its variables, and whether it is a root."""
    names = (f"u{jet.value.field}_{jet.value.kind + 2}" for jet in square.inner.jets)
    return _reduced(f"{square.rule}: {' '.join(names)}, {square.is_root}")


def _reduced(text: str) -> str:
    """The label in a text, which in release 0.1.0 spells out the weight and Q."""
    names = sorted(set(re.findall(r"\bu\d+_\d\b", text)))
    return f"{text.split(':')[0]}: {' '.join(names)}, {text.split()[-1]}"


def _has_modified_energy(energy: Energy, levels: list[Level], record: Record) -> bool:
    """Under any scheme, since a checkpoint does not say which wrote it."""
    new, old, excess = levels[0], levels[:2][-1], record.modified_energy - record.energy
    slack = 1e-3 * abs(excess) + 1e-10 * abs(new.energy) + 1e3 * new.rounding
    modified = [scheme.modified_energy(energy, new, old) for scheme in SCHEMES.values()]
    return any(abs(value - new.energy - excess) <= slack for value in modified)


def _has_energy(level: Level, energy: float) -> bool:
    """Up to what other ranks, and the solves for ω, make of the same field."""
    size = abs(level.energy) + abs(level.quadratic)
    return abs(level.energy - energy) <= 1e-6 * size + 100 * level.rounding
