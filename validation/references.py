"""Reads references.toml. It needs only the standard library, so that any script can import it."""

import tomllib
from pathlib import Path


def reference(problem, source="spectral", number=float):
    """One source's values, as {quantity: {t: value}}. `number=Decimal` keeps their digits."""
    text = Path(__file__).with_suffix(".toml").read_text(encoding="utf-8")
    table = tomllib.loads(text, parse_float=number)[problem][source]
    return {
        quantity: dict(zip(map(float, column["t"]), column["values"], strict=True))
        for quantity, column in table.items()
        if quantity != "origin"
    }
