"""The keys under which a checkpoint keeps the stepper's records.

The keys are the file format, and never change. The attributes beside them may be renamed freely.
"""

from dataclasses import asdict
from typing import Any

from fem_eop.control.growth.instability import Stability
from fem_eop.control.plan import Plan
from fem_eop.diagnostics.consistency import Evidence

# Key: attribute. A key that an earlier release did not write needs an attribute with a default.
_PLAN = {
    "dt": "dt",
    "origin": "origin",
    "count": "count",
    "rtol": "rtol",
    "setback": "setback",
    "is_new": "is_new",
    "order": "order",
    "age": "age",
}
_STABILITY = {
    "searched": "searched",
    "signs": "signs",
    "age": "age",
    "misses": "misses",
    "means": "means",
    "drift": "drift",
    "unrest": "unrest",
    "rate": "rate",
    "longest": "longest",
    "grown": "grown",
    "due": "due",
    "speed": "speed",
}
_TRUST = {
    "highest": "highest",
    "lowest": "lowest",
    "latest": "latest",
    "means": "means",
    "sizes": "sizes",
    "error": "error",
    "mean_error": "mean_error",
    "loss": "loss",
    "fall": "fall",
    "large_errors": "large_errors",
    "imbalances": "imbalances",
}


def to_meta(plan: Plan, evidence: Evidence) -> dict[str, Any]:
    """The entries "plan" and "trust"."""
    stability = _written(plan.stability, _STABILITY)
    return {
        "plan": _written(plan, _PLAN) | {"stability": stability},
        "trust": _written(evidence, _TRUST),
    }


def from_meta(meta: dict[str, Any]) -> tuple[Plan, Evidence]:
    """The inverse of `to_meta`."""
    stability = Stability(**_read(meta["plan"].get("stability", {}), _STABILITY))
    plan = Plan(**_read(meta["plan"], _PLAN), stability=stability)
    return plan, Evidence(**_read(meta["trust"], _TRUST))


def _written(record: Any, keys: dict[str, str]) -> dict[str, Any]:
    values = asdict(record)
    return {key: values[attribute] for key, attribute in keys.items()}


def _read(entries: dict[str, Any], keys: dict[str, str]) -> dict[str, Any]:
    return {attribute: entries[key] for key, attribute in keys.items() if key in entries}
