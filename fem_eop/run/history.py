"""What a step reports, and a run's list of those reports."""

from collections.abc import Iterable, Sequence
from dataclasses import InitVar, dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np


class _Open:
    """Gives a record room for what is no field."""

    limited_by: Any


@dataclass(frozen=True, slots=True)
class Record(_Open):
    """The state after a step, in plain numbers that are equal on all ranks.

    Attributes:
        t: The time.
        dt: The length of the step; 0 for the state that a stepper starts from.
        energy: The original energy.
        modified_energy: The energy that the scheme's theorem bounds, with the constants removed.
        dissipation: The energy that the step has dissipated, τ(MGμ, μ).
        factor: That of the energy's correction, EOP's λ or REQ's ξ; NaN where none was made.
        mass: The integral of the field; with a list of fields or a vector, a tuple of those
            of all components.
        iterations: The Krylov iterations of the step.
        limited_by: A word for what set the step's length, such as "error", "growth", "energy",
            "solver" or "landing". Files do not keep it, so it is "" in records read from one.
    """

    t: float
    dt: float
    energy: float
    modified_energy: float
    dissipation: float
    factor: float
    mass: Any
    iterations: int
    # No field, so that `astuple` and `asdict` stay as released.
    limited_by: InitVar[str] = field(default="", kw_only=True)

    def __post_init__(self, limited_by: str) -> None:
        object.__setattr__(self, "limited_by", limited_by)

    def __reduce__(self) -> tuple[Any, ...]:
        values = tuple(getattr(self, each.name) for each in fields(self))
        return partial(type(self), limited_by=self.limited_by), values

    @property
    def observed(self) -> dict[str, float]:
        """The values of the stepper's `observe`, by name."""
        return {}


@dataclass(frozen=True, slots=True, repr=False)
class _ObservedRecord(Record):
    """A class of its own, so that `astuple` and `asdict` of other records stay as released."""

    observed: dict[str, float] = field(default_factory=dict, hash=False)

    def __repr__(self) -> str:
        return f"{with_observed(self, {})!r}"[:-1] + f", observed={self.observed})"


def with_observed(record: Record, observed: dict[str, float]) -> Record:
    """`record` with these values in place of its own."""
    plain = {name: getattr(record, name) for name in (*_COLUMNS, "limited_by")}
    return _ObservedRecord(**plain, observed=observed) if observed else Record(**plain)


_COLUMNS = [column.name for column in fields(Record)]


class History(Sequence[Record]):
    """The records of a run, the starting state first.

    `history[-1]` is a record. `history.energy`, or `history["energy"]`, is that column as an array.
    So is `history[name]` for a name in `observe`. With several fields, `history.mass` has a row
    for each record and a column for each field.
    """

    def __init__(self, records: Iterable[Record]) -> None:
        self._records = list(records)

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self._columns:
                raise KeyError(f"No column {key!r}: use one of {', '.join(self._columns)}.")
            if not any(key in record.observed for record in self._records):
                return np.array([getattr(record, key) for record in self._records])
            return np.array([record.observed.get(key, np.nan) for record in self._records])
        return History(self._records[key]) if isinstance(key, slice) else self._records[key]

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._columns:
            raise AttributeError(f"No column {name!r}: use one of {', '.join(self._columns)}.")
        return self[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._columns]

    def __repr__(self) -> str:
        span = f", t = {self[0].t:g} to {self[-1].t:g}" if self._records else ""
        return f"<History of {len(self)} records{span}>"

    @property
    def _columns(self) -> list[str]:
        observed = (name for record in self._records for name in record.observed)
        return list(dict.fromkeys([*_COLUMNS, "limited_by", *observed]))


def column_names(names: Sequence[str] | None) -> list[str]:
    """The header of a table of records: with a list of fields, one mass for each of `names`."""
    masses = ["mass"] if names is None else [f"mass_{name}" for name in names]
    return [*_COLUMNS[:-2], *masses, _COLUMNS[-1]]


def to_row(record: Record) -> list[float]:
    """A record as a row of that table, without what was observed."""
    *numbers, mass, iterations = (getattr(record, name) for name in _COLUMNS)
    return [*numbers, *(mass if isinstance(mass, tuple) else [mass]), iterations]


def from_row(row: Sequence[float], several: bool) -> Record:
    """The inverse of `to_row`."""
    t, dt, energy, modified, dissipation, factor, *mass, iterations = row
    masses = tuple(mass) if several else mass[0]
    return Record(t, dt, energy, modified, dissipation, factor, masses, int(iterations))
