"""The keys under which a checkpoint keeps the stepper's records.

The keys are the file format, and never change. Each is also the name of an attribute: to rename
that, translate it here.
"""

from typing import Any

from fem_eop.control.growth.instability import Stability
from fem_eop.control.plan import Plan
from fem_eop.diagnostics.consistency import Evidence

# A key that an earlier release did not write needs an attribute with a default.
_PLAN = "dt origin count rtol setback is_new order age"
_STABILITY = "searched signs age misses means drift unrest rate longest grown due speed"
_TRUST = "highest lowest latest means sizes error mean_error loss fall large_errors imbalances"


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


def _written(record: Any, keys: str) -> dict[str, Any]:
    return {key: getattr(record, key) for key in keys.split()}


def _read(entries: dict[str, Any], keys: str) -> dict[str, Any]:
    return {key: entries[key] for key in keys.split() if key in entries}
