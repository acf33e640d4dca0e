"""Columns of a history: in memory, or in a file that a spreadsheet may have saved again."""

import csv
import io
import math
import re
from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from fem_eop._arguments import is_list
from fem_eop._parallel import warn_here
from fem_eop.io.results.table import TABLE_NAME
from fem_eop.mesh.formats.text import as_plain_text

_DELIMITERS, _MOST_TITLES = ",;\t| ", 200
# What stands for a value that is missing, or is no number.
_MISSING = re.compile(r"|-+|[+-]?nan|n/?a|none|null|#[\w/!?]+|err:\d+", re.IGNORECASE)
# By the decimal mark: a number, perhaps with its thousands grouped.
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{other} '’]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)"
        r"(e[+-]?\d+)?|[+-]?inf(inity)?",
        re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}

type Rows = list[tuple[int, list[str]]]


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
            f"or its {TABLE_NAME}; got a {type(history).__name__}."
        ) from None
    if path.is_dir():
        path /= TABLE_NAME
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


def read_columns(path: Path, names: Sequence[str]) -> list[np.ndarray]:
    """In the order of the first, which is the time."""
    text = _text(path)
    delimiter, header, rows = _table(text, names[0], path)
    places = [_place(name, header, path) for name in names]
    # A run that was killed may have left half a row, whose last number lacks digits.
    if rows and text[-1] != "\n" and len(rows[-1][1]) < min(len(header), max(places) + 2):
        warn_here(f"The last line of {path} is cut short, and was left out.")
        rows.pop()
    rows = _with_times(rows, places[0], path)
    for number, cells in rows:
        spare = cells[len(header) :]
        if delimiter == "," and len(spare) > 1 and all(map(_is_number, spare[:2])):
            raise ValueError(
                f"Line {number} of {path} has more numbers than the header has names. If its "
                "commas are decimal marks too, save it with semicolons between the columns."
            )
    blanks = [""] * len(header)
    table = [(number, [_bare((cells + blanks)[at]) for at in places]) for number, cells in rows]
    if not table:
        raise ValueError(f"{path} has no row of numbers below its header.")
    mark = _decimal_mark(table, rows, delimiter, path)
    values = np.array([[_number(cell, mark) for cell in cells] for _, cells in table])
    return list(values[np.argsort(values[:, 0], kind="stable")].T)


def _text(path: Path) -> str:
    data = path.read_bytes()
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook. Save its sheet as CSV.")
    plain = as_plain_text(data)
    if plain is None and b"\0" in data[:2]:
        # UTF-16 without its mark.
        encoding = "utf-16-le" if data[0] else "utf-16-be"
        plain = as_plain_text(data.decode(encoding, errors="replace").encode())
    if plain is None:
        raise ValueError(f"{path} is no text. Save it as CSV.")
    try:
        return plain.decode().rstrip("\x1a")
    except UnicodeDecodeError:
        return plain.decode("cp1252", errors="replace").rstrip("\x1a")


def _table(text: str, time: str, path: Path) -> tuple[str, list[str], Rows]:
    """The delimiter, the header, and the rows below that with their lines' numbers."""
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            continue
        for index, (_, cells) in enumerate(rows[:_MOST_TITLES]):
            is_header = len(cells) > 1 and _key(time) in map(_key, cells)
            # A title may name the time too, but then the header follows.
            below = next((row for _, row in rows[index + 1 : index + 9] if any(row)), [])
            if is_header and (below == cells or _key(time) not in map(_key, below)):
                return delimiter, cells, [row for row in rows[index + 1 :] if any(row[1])]
    raise ValueError(f"{path} has no header with the column {time!r}, so it is no history.")


def _key(heading: str) -> str:
    return " ".join(heading.strip("'#* ").replace("_", " ").split()).casefold()


def _place(name: str, header: list[str], path: Path) -> int:
    for is_meant in (
        lambda cell: cell in (name.strip(), f"'{name}".strip()),
        lambda cell: _key(cell) == _key(name),
    ):
        if len(found := [k for k, cell in enumerate(header) if is_meant(cell)]) > 1:
            raise ValueError(
                f"{path} has the column {name!r} {len(found)} times: rename the others."
            )
        if found:
            return found[0]
    raise ValueError(f"{path} has no column {name!r}, only {[cell for cell in header if cell]}.")


def _with_times(rows: Rows, at: int, path: Path) -> Rows:
    """Without notes, units, totals and repeated headers."""
    is_timed = [at < len(cells) and _is_number(cells[at]) for _, cells in rows]
    others = (row for row, is_kept in zip(rows, is_timed, strict=True) if not is_kept)
    if lost := [number for number, cells in others if any(map(_is_number, cells))]:
        warn_here(f"Lines {lost[:10]} of {path} have no time, and were left out.")
    return list(compress(rows, is_timed))


def _bare(cell: str) -> str:
    """Without what keeps it as text, and with plain digits, signs and blanks."""
    return normalize("NFKC", cell).lstrip("='").strip('"').replace("−", "-").replace("∞", "inf")


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[\d.,'’ ]*\d[.,]?(e[+-]?\d+)?", _bare(cell), re.IGNORECASE))


def _decimal_mark(table: Rows, rows: Rows, delimiter: str, path: Path) -> str:
    """The one with which all wanted cells are numbers. Other cells may break a tie."""
    cells = [(n, cell) for n, row in table for cell in row if not _MISSING.fullmatch(cell)]
    misfits = {
        mark: [x for x in cells if not number.fullmatch(x[1])] for mark, number in _NUMBERS.items()
    }
    if all(misfits.values()):
        line, cell = min(misfits.values(), key=len)[0]
        raise ValueError(
            f"Line {line} of {path} has {cell!r}, which is no number, or none in the style of the "
            "others. Correct it, or import the run's own file again with a point as decimal mark."
        )
    if any(misfits.values()) or not any(set(cell) & set(".,") for _, cell in cells):
        return "," if misfits["."] else "."
    others = [_bare(cell) for _, row in rows for cell in row if _is_number(cell)]
    fits = [mark for mark, number in _NUMBERS.items() if all(map(number.fullmatch, others))]
    if len(fits) == 1:
        return fits[0]
    # Between commas, a point is as the run wrote it.
    if not (unclear := [x for x in cells if "," in x[1] or ("." in x[1] and delimiter != ",")]):
        return "."
    raise ValueError(
        f"Line {unclear[0][0]} of {path} has {unclear[0][1]!r}, whose mark may set off decimals or "
        "thousands. Save it with more digits, and without grouping thousands."
    )


def _number(cell: str, mark: str) -> float:
    if _MISSING.fullmatch(cell):
        return math.nan
    return float(re.sub(rf"[^\w+{mark}-]", "", cell).replace(",", "."))
