"""Columns of a history, from whichever form the user has it in."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fem_eop._arguments import is_list
from fem_eop.io.plot.spreadsheet import read_columns
from fem_eop.io.results import table


def columns(history: Any, names: Sequence[str]) -> list[np.ndarray]:
    """Those of a history, a list of records, a results folder or its table."""
    if hasattr(history, "t") and not isinstance(history, Sequence):
        return [np.atleast_1d(_entry(history, name)) for name in names]
    is_sequence = is_list(history) or hasattr(history, "t")
    if is_sequence and len(history) and all(hasattr(record, "t") for record in history):
        return [np.array([_entry(record, name) for record in history]) for name in names]
    try:
        path = Path(history)
    except TypeError:
        raise TypeError(
            "Expected the history that Stepper.run returns, a list of records, a results folder "
            f"or its {table.TABLE_NAME}; got a {type(history).__name__}."
        ) from None
    if path.is_dir():
        path /= table.TABLE_NAME
    if not path.is_file():
        raise FileNotFoundError(f"There is no history at {path}.")
    return read_columns(path, names)


def _entry(record: Any, name: str) -> Any:
    observed = getattr(record, "observed", None)
    if isinstance(observed, dict) and name in observed:
        return observed[name]
    if name == "observed" or not hasattr(record, name):
        raise ValueError(f"The history has no column {name!r}: it observed {list(observed or ())}.")
    return getattr(record, name)
