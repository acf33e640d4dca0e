"""The syntax of Abaqus input files.

Case and blanks do not count outside quotes, and a word may be cut short while it stays unique.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from fem_eop.mesh.formats.text import decode_name, require_text

# The keywords that shape a mesh, with their parameters. Others are passed on as they are.
_KNOWN = {
    "NODE": "INPUT NSET SYSTEM",
    "ELEMENT": "TYPE ELSET INPUT FILE OFFSET SOLIDELEMENTNUMBERING",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "SURFACE": "NAME TYPE INTERNAL COMBINE CROP TRIM",
    "USERELEMENT": "TYPE NODES COORDINATES",
    "INSTANCE": "NAME PART INSTANCE LIBRARY",
    "PART": "NAME",
    "INCLUDE": "INPUT",
    **dict.fromkeys(("ASSEMBLY", "ENDPART", "ENDINSTANCE", "ENDASSEMBLY", "SYSTEM"), ""),
}
_SHORTEST_KEYWORD = 4
_MAX_INCLUDE_DEPTH = 5
_FIELD = re.compile(rb'((?:"[^"]*"|[^,])*)(?:,|$)')


class Card(NamedTuple):
    """A keyword line and its data. `scope` names its instance, and is empty outside any."""

    keyword: str
    options: dict[str, bytes]
    body: bytes
    scope: bytes = b""

    @property
    def group_name(self) -> bytes:
        return self.options.get("NAME" if self.keyword == "SURFACE" else "ELSET", b"")

    def rows(self) -> list[list[bytes]]:
        lines = (line.rstrip(b", \t") for line in self.body.splitlines())
        split = _fields if b'"' in self.body else lambda line: line.split(b",")
        return [[word.strip() for word in split(line)] for line in lines if line]

    def value(self, parameter: str) -> str:
        return word(self.options.get(parameter, b""))

    def has_value(self, parameter: str, value: str) -> bool:
        """Whether the parameter has this value, or is left at it as the default."""
        return value.startswith(self.value(parameter))


def word(text: bytes) -> str:
    """As Abaqus compares it."""
    return re.sub(rb'[\s"]', b"", text).upper().decode(errors="replace")


def cards_in(data: bytes, folder: Path) -> list[Card]:
    """With the files that are included, or that hold a card's data, in place."""
    cards = []
    for piece in re.split(rb"(?m)^[ \t]*\*", _expanded(data, folder))[1:]:
        card = _card(piece)
        if card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options:
            text = _expanded(_included(card, folder), folder)
            card = card._replace(body=text + b"\n" + card.body)
        cards.append(card)
    return cards


def _card(text: bytes) -> Card:
    # A keyword line that ends in a comma may go on in the next.
    ahead = rb"(?=.*=|\s*(?i:gen\w*|internal|unsorted)\s*(?:,|\n))"
    while joined := re.match(rb"(.*,)[ \t]*\n\s*" + ahead, text):
        text = joined[1] + text[joined.end() :]
    line, _, body = text.partition(b"\n")
    first, *others = _fields(line)
    keyword = word(first)
    keyword = _completed(keyword, _KNOWN) if len(keyword) >= _SHORTEST_KEYWORD else keyword
    known = _KNOWN.get(keyword, "").split()
    options = {}
    for key, _, value in (each.partition(b"=") for each in others if each.strip()):
        options[_completed(word(key), known)] = value.strip().strip(b'"')
    return Card(keyword, options, body)


def _fields(line: bytes) -> list[bytes]:
    """Between commas that are not within quotes."""
    found = _FIELD.findall(line)
    return found[:-1] or found


def _completed(start: str, words: Iterable[str]) -> str:
    fitting = [each for each in words if each.startswith(start)]
    return fitting[0] if len(fitting) == 1 else start


def _expanded(data: bytes, folder: Path, depth: int = 0) -> bytes:
    def replaced(line: re.Match[bytes]) -> bytes:
        if (card := _card(line[1])).keyword != "INCLUDE":
            return line[0]
        if depth == _MAX_INCLUDE_DEPTH:
            raise ValueError("its *INCLUDE files include one another")
        return _expanded(_included(card, folder), folder, depth + 1)

    text = re.sub(rb"(?m)^[ \t]*\*\*.*", b"", require_text(data))
    return re.sub(rb"(?im)^[ \t]*\*([ \t]*I[ \t]*N[ \t]*C(?:.*,\s*\n)?.*)", replaced, text)


def _included(card: Card, folder: Path) -> bytes:
    path = folder / decode_name(card.options.get("INPUT", b"")).replace("\\", "/")
    if not path.is_file():
        raise FileNotFoundError(f"the file {path} that it includes is missing")
    return path.read_bytes()
