"""The text of history.csv."""

import csv
import io
import re
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

TABLE_NAME = "history.csv"
# What a spreadsheet would take for a formula, a number, a date, a truth value or an error.
_NOT_TEXT = re.compile(r"\s*([=+\-@#$€£(\d]|[.,]\d|(true|false)\s*$)", re.IGNORECASE)


def headings(columns: Sequence[str]) -> list[str]:
    """The names as written: an apostrophe makes a spreadsheet keep one as text."""
    return [f"'{name}" if _NOT_TEXT.match(name) else name for name in columns]


def header_line(columns: Sequence[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(headings(columns))
    return text.getvalue().encode()


def row_line(values: Sequence[float]) -> bytes:
    cells = (str(int(v)) if isinstance(v, Integral) else repr(float(v)) for v in values)
    return (",".join(cells) + "\n").encode()


def whole_lines(folder: Path) -> list[bytes]:
    """The lines of a folder's history, if any, without a last one that a kill has cut short."""
    path = folder / TABLE_NAME
    return [line + b"\n" for line in path.read_bytes().split(b"\n")[:-1]] if path.is_file() else []


def parse_header(lines: list[bytes]) -> list[str]:
    try:
        return next(csv.reader(line.decode("utf-8-sig", "replace") for line in lines[:1]), [])
    except csv.Error:
        return []


def parse_rows(path: Path, lines: list[bytes]) -> list[list[float]]:
    """The numbers below the header."""
    width, rows = len(parse_header(lines)), []
    for number, line in enumerate(lines[1:], start=2):
        try:
            row = [float(cell) for cell in line.split(b",")]
        except ValueError:
            row = []
        if not row or len(row) != width:
            raise ValueError(f"{path} is damaged: line {number} does not hold {width} numbers.")
        rows.append(row)
    return rows
