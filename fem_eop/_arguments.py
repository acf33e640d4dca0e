"""Checks of plain arguments, shared by the public functions."""

import difflib
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np


def real(name: str, value: Any) -> float:
    """`value` as a finite float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """`value` as a finite float above zero."""
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}.")
    return number


def checked_seed(seed: Any) -> int:
    """`seed` as an integer that is not negative."""
    if not isinstance(seed, numbers.Integral):
        raise TypeError(f"`seed` must be an integer, not {seed!r}.")
    if int(seed) < 0:
        raise ValueError(f"`seed` must not be negative, but is {seed}.")
    return int(seed)


def choice[T](name: str, value: Any, options: Mapping[str, T]) -> T:
    """The option called `value`."""
    if isinstance(value, str) and value in options:
        return options[value]
    close = difflib.get_close_matches(str(value).lower(), options, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"Unknown {name} {value!r}: use one of {', '.join(map(repr, options))}.{hint}")


def is_list(value: Any) -> bool:
    """Whether `value` is a plain sequence. UFL's vectors can be iterated, but are none."""
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def per_field(name: str, value: Any, count: int, several: bool) -> list[Any]:
    """One entry for each field, from a list or from one value for all."""
    if not is_list(value):
        return [value] * count
    if not several:
        raise TypeError(
            f"{name} is a list, which means one entry for each field, but phi is one Function. "
            "Give one value; write a vector or tensor with ufl.as_vector or ufl.as_matrix."
        )
    if len(value) != count:
        raise ValueError(
            f"{name} has {len(value)} entries, but needs one for each of {count} fields."
        )
    return list(value)
