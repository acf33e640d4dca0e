"""The largest energy that a flow takes. Beyond it, set-up alone would seem to hang."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any

import ufl
from ufl.corealg.traversal import unique_pre_traversal

MOST_FIELDS, MOST_OPERATIONS = 250, 200_000


@contextmanager
def shallow_enough() -> Iterator[None]:
    """Name the cause if UFL, which recurses, meets too deep an expression."""
    try:
        yield
    except RecursionError:
        raise ValueError(
            "An expression is nested too deeply for UFL, which must work through a source, a weak "
            "form, and whatever stands under grad, diff or inner. Add up long sums in groups, and "
            "write a table of conditionals as a sum of its pieces."
        ) from None


def check_size(energy: Any, fields: int) -> None:
    """Refuse too many fields, or too long an energy."""
    if fields > MOST_FIELDS:
        raise ValueError(
            f"A flow can have at most {MOST_FIELDS} fields, and this one has {fields}. "
            "Let grains that are far apart share a field."
        )
    integrals = energy.integrals() if isinstance(energy, ufl.Form) else ()
    parts = chain.from_iterable(unique_pre_traversal(each.integrand()) for each in integrals)
    if any(True for _ in islice(parts, MOST_OPERATIONS, None)):
        raise ValueError(
            f"The energy has more than {MOST_OPERATIONS:,} operations, which is the limit. "
            "Write it more compactly, or fit a polynomial to a long table."
        )
