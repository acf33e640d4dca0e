"""A stepper's state as the entries of a checkpoint."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_eop._parallel import warn
from fem_eop.control.plan import Plan
from fem_eop.diagnostics.consistency import Evidence
from fem_eop.discrete.energy.auxiliaries import Square
from fem_eop.discrete.energy.constraints import Multipliers
from fem_eop.discrete.energy.energy import Energy, Level
from fem_eop.discrete.space.blocks import EQUILIBRIUM
from fem_eop.flow.derivative import MINUS_LAPLACIAN, SLOPES, VALUE
from fem_eop.io.checkpoint.checkpoint import Checkpoint
from fem_eop.run import schema
from fem_eop.run.history import Record, from_row, to_row
from fem_eop.stepping.integrator import Integrator
from fem_eop.stepping.prediction import Trail, write_predicted
from fem_eop.stepping.schemes import LOWEST_ORDER, SCHEMES
from fem_eop.stepping.state import State

# How a label numbers a field's derivatives.
_NUMBERS = {kind: number for number, kind in enumerate((MINUS_LAPLACIAN, VALUE, *SLOPES))}
_MULTIPLIERS = ("multipliers", "targets", "defects")


@dataclass(frozen=True)
class Snapshot:
    """All that a stepper needs to go on, and how far the results folder had come, if it has one."""

    state: State
    plan: Plan
    is_adaptive: bool
    evidence: Evidence
    record: Record
    position: dict[str, Any] | None


def capture(integrator: Integrator, snapshot: Snapshot) -> Checkpoint:
    """The entries of a checkpoint."""
    state, squares, space = snapshot.state, integrator.energy.squares, integrator.space
    problem = space.problem
    nodal = {f"mu/{field}": values for field, values in enumerate(state.mu)}
    kicks = [space.layout.assemble(kick) for kick in state.kicks]
    for name, arrays in (("earlier_mu", state.earlier_mu), ("noise", kicks)):
        nodal |= {
            f"{name}/{i}/{k}": row for i, rows in enumerate(arrays) for k, row in enumerate(rows)
        }
    nodal |= {f"multiplier/{k}": row for k, row in enumerate(state.nodal_multipliers)}
    if not (coupling := integrator.energy.coupling).is_linear:
        # There may be several equilibria.
        nodal |= {f"equilibrium/{k}": x for k, x in enumerate(state.levels[0].u[coupling.rows])}
    cellwise = {}
    for index, level in enumerate(state.levels):
        nodal |= {f"phi/{index}/{k}": phi for k, phi in enumerate(space.phi(level.u))}
        # Under EOP q is mostly Q itself, and then there is nothing to keep.
        for k, gap in enumerate(() if level.is_exact else level.gaps()):
            cellwise[f"gap/{index}/{k}"] = squares[k].points.to_cells(gap)
    meta = {
        "t": state.t,
        "fields": len(problem.components),
        "spans": list(state.spans),
        "steps": state.number,
        "order": state.order,
        "mu_ages": list(state.mu_ages),
        "offsets": [list(level.offsets) for level in state.levels],
        "auxiliaries": list(map(_label, squares)),
        "constraints": {
            key: values.tolist()
            for key, values in zip(_MULTIPLIERS, state.multipliers, strict=True)
        },
        "adaptive": snapshot.is_adaptive,
        **schema.to_meta(snapshot.plan, snapshot.evidence),
        "record": to_row(snapshot.record),
        "results": snapshot.position,
    }
    return Checkpoint(meta, nodal, cellwise, problem.components.names)


def restore(integrator: Integrator, saved: Checkpoint, path: str) -> Snapshot:
    """The inverse of `capture`, with the user's data set to its time. `path` is for messages."""
    energy, problem, layout = integrator.energy, integrator.space.problem, integrator.space.layout
    meta, count = saved.meta, len(problem.components)
    if meta["fields"] != count:
        raise ValueError(
            f"{path} holds {meta['fields']} fields, but this flow has {count}. "
            "To start a new run from one of them, use load_field."
        )
    names = problem.components.names
    if any(name in names and name != own for name, own in zip(saved.names, names, strict=True)):
        raise ValueError(
            f"{path} holds the fields {saved.names}, and this flow has {names}. "
            "List them in the saved order."
        )

    kept = meta.get("constraints", dict.fromkeys(_MULTIPLIERS, ()))
    multipliers = Multipliers(*(np.array(kept[key], float) for key in _MULTIPLIERS))
    equations = sum(key.startswith("multiplier/") for key in saved.nodal)
    for kind, then, now in (
        ("constraints", len(multipliers.targets), len(problem.constraints)),
        ("constraints at the nodes", equations, len(problem.equations)),
    ):
        if then != now:
            raise ValueError(
                f"{path} was saved with {then} {kind}, but this flow has {now}. "
                "To start a new run from its fields, use load_field."
            )
    at_nodes = [saved.nodal[f"multiplier/{k}"] for k in range(equations)]

    def rows(name: str) -> np.ndarray:
        return np.array([saved.nodal[f"{name}/{field}"] for field in range(count)])

    def every(name: str) -> tuple[np.ndarray, ...]:
        present = sum(key.startswith(f"{name}/") for key in saved.nodal) // count
        return tuple(rows(f"{name}/{index}") for index in range(present))

    phis = [rows(f"phi/{index}") for index in range(len(meta["offsets"]))]
    state = State(
        t=meta["t"],
        levels=(),
        spans=tuple(meta["spans"]),
        mu=rows("mu"),
        modified_energy=np.nan,
        multipliers=multipliers,
        nodal_multipliers=np.reshape(at_nodes, (equations, layout.size)),
        number=meta.get("steps", 0),
        kicks=tuple(map(layout.spread, every("noise"))),
        mu_ages=tuple(meta.get("mu_ages", [0.0])),
        earlier_mu=every("earlier_mu"),
        order=meta.get("order", LOWEST_ORDER),
    )
    write_predicted(problem, Trail.of(state, phis).last(integrator.last_order(state)))
    integrator.clock.announce(meta["t"])
    integrator.discretisation.read_coefficients(rows("phi/0"))
    if integrator.admissible and not integrator.admissible.holds(phis[0]):
        raise ValueError(
            f"The fields in {path} do not meet this flow's bounds and constraints at the nodes. "
            "Give those that they had then, or start a new run with load_field."
        )
    record = from_row(meta["record"], bool(problem.mass_names))
    keys = [f"equilibrium/{k}" for k in integrator.space.state.fields(EQUILIBRIUM)]
    guess = (
        np.array([saved.nodal[key] for key in keys])
        if set(keys) <= set(saved.nodal) and keys
        else None
    )
    levels, doubt = _levels(energy, saved, phis, record, guess)
    if not np.isfinite([level.energy for level in levels]).all():
        raise ValueError(
            f"This flow's energy is not finite for the field in {path}: is it the same?"
        )
    expected = multipliers.targets + multipliers.defects
    if not integrator.constraints.are_met(levels[0].u, expected):
        found = integrator.constraints.values(levels[0].u)
        raise ValueError(
            f"The constraints had the values {expected.tolist()} in {path}, and have "
            f"{found.tolist()} in this flow. Give the same ones in the same order, or start a new "
            "run with load_field."
        )
    if doubt:
        warn(problem.space.mesh.comm, doubt.format(path=path))
    modified = integrator.scheme.law.value(energy, levels)
    plan, evidence = schema.from_meta(meta)
    return Snapshot(
        state=replace(state, levels=tuple(levels), modified_energy=modified),
        plan=plan,
        is_adaptive=meta["adaptive"],
        evidence=evidence,
        record=replace(record, energy=levels[0].energy, modified_energy=modified),
        position=meta["results"],
    )


def _levels(
    energy: Energy,
    saved: Checkpoint,
    phis: list[np.ndarray],
    record: Record,
    guess: np.ndarray | None,
) -> tuple[list[Level], str]:
    """The saved levels, and what the user must know of them.

    The auxiliaries are known by what they give, not by how a release spells them.
    """
    labels, texts = list(map(_label, energy.squares)), saved.meta["auxiliaries"]
    saved_labels = list(map(_reduced, texts))
    if sorted(saved_labels) == sorted(labels):
        places = np.empty(len(labels), int)
        places[np.argsort(labels, kind="stable")] = np.argsort(saved_labels, kind="stable")
        levels = [
            _level(energy, saved, places, index, phi, guess) for index, phi in enumerate(phis)
        ]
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
    levels = energy.comparable([energy.start(phi, guess) for phi in phis])
    if saved_labels != texts and not saved.cellwise and _has_energy(levels[0], record.energy):
        # That release split some energies otherwise. With q = Q, nothing is lost.
        return levels, ""
    return levels, (
        "The energy's split or quadrature rule differs from that in {path}, "
        "so q is rebuilt from phi."
    )


def _level(
    energy: Energy,
    saved: Checkpoint,
    places: np.ndarray,
    index: int,
    phi: np.ndarray,
    guess: np.ndarray | None,
) -> Level:
    """One level. `places` has each auxiliary's number in the checkpoint."""
    fresh = energy.start(phi, guess, [saved.meta["offsets"][index][k] for k in places])
    if f"gap/{index}/0" not in saved.cellwise:
        return fresh
    pairs = zip(energy.squares, places, strict=True)
    return fresh.with_gaps(
        [square.points.from_cells(saved.cellwise[f"gap/{index}/{k}"]) for square, k in pairs]
    )


def _label(square: Square) -> str:
    """The measure and rule of an auxiliary, its variables, and whether it is a root."""
    names = (f"u{jet.value.field}_{_NUMBERS[jet.value.derivative]}" for jet in square.inner.jets)
    return _reduced(f"{square.rule}: {' '.join(names)}, {square.is_root}")


def _reduced(text: str) -> str:
    """The label in a text, which in release 0.1.0 spells out the weight and Q."""
    names = sorted(set(re.findall(r"\bu\d+_\d\b", text)))
    return f"{text.split(':')[0]}: {' '.join(names)}, {text.split()[-1]}"


def _has_modified_energy(energy: Energy, levels: list[Level], record: Record) -> bool:
    """Under any scheme, since a checkpoint does not say which wrote it."""
    new, excess = levels[0], record.modified_energy - record.energy
    slack = 1e-3 * abs(excess) + 1e-10 * abs(new.energy) + 1e3 * new.rounding
    modified = [scheme.law.value(energy, levels) for scheme in SCHEMES.values()]
    return any(abs(value - new.energy - excess) <= slack for value in modified)


def _has_energy(level: Level, energy: float) -> bool:
    """Up to what other ranks, and the solves for ω, make of the same field."""
    size = abs(level.energy) + abs(level.quadratic)
    return abs(level.energy - energy) <= 1e-6 * size + 100 * level.rounding
