"""Abaqus input files: nodes, elements, element sets and surfaces, flat or in an assembly.

meshio knows few element types and no surfaces, and silently drops what follows a comment among the
elements, or what precedes a second *NODE.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from dolfinx.mesh import CellType, cell_dim
from scipy.spatial.transform import Rotation

from fem_eop._parallel import warn_here
from fem_eop.mesh.formats.contents import Block, Contents, Labels, top_dimension
from fem_eop.mesh.formats.groups import Catalogue, Group, Parts, contents_of, side
from fem_eop.mesh.formats.keywords import Card, cards_in, word
from fem_eop.mesh.formats.text import decode_name, parse_numbers, whole

_LINES = {2: CellType.interval, 3: CellType.interval}
_FACES = dict.fromkeys((3, 6), CellType.triangle) | dict.fromkeys((4, 8, 9), CellType.quadrilateral)
_SOLIDS = dict.fromkeys((4, 10), CellType.tetrahedron)
_SOLIDS |= dict.fromkeys((8, 20, 27), CellType.hexahedron)
# The number that follows the family is that of the nodes.
_FAMILIES = {
    r"(?:D?CC?|AC|COH|EC|EMC|F)3D|Q3D|SC": _SOLIDS,
    r"CPS|CPEG?|(?:D?CC?|CG|AC|COH)AX|(?:D?CC?|AC|COH|EMC)2D|(?:SF)?M3D|R3D|D?S|STRI": _FACES,
    r"T[23]D|DCC?1D|AC1D|RB?[23]D|RAX": _LINES,
}
_SYNONYMS = {"STRI65": "S6", "B21": "T2D2", "B22": "T2D3", "B31": "T3D2", "B32": "T3D3"}
# Masses, springs and the like have no extent of their own.
_DISCRETE = ("MASS", "ROTARYI", "HEATCAP", "SPRING", "DASHPOT", "CONN", "DCOUP", "GAP", "JOINT")
_SIDES = {
    CellType.triangle: ["01", "12", "20"],
    CellType.quadrilateral: ["01", "12", "23", "30"],
    CellType.tetrahedron: ["012", "031", "132", "230"],
    CellType.hexahedron: ["0123", "4765", "0451", "1562", "2673", "3740"],
}
_UNSUPPORTED = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_LISTS = ("NODE", "ELEMENT", "ELSET", "SURFACE")
_BY_GMSH = rb"(?i)(Line|Surface|Volume)\d+"
# Each instance numbers its elements by itself. Here they are this far apart.
_STRIDE = 2**40


def read(data: bytes, folder: Path) -> Contents:
    given = cards_in(data, folder)
    cards, motions = _assembled(given)
    _require_plain(cards)
    scopes = list(dict.fromkeys(card.scope for card in cards if _has_cells(card)))
    if not scopes:
        raise ValueError("it has no *ELEMENT. It is cut short, or holds no mesh")
    if len(scopes) > 1 and b"" in scopes:
        raise ValueError("it has elements outside its parts. Remove them")
    # Nodes outside the parts are reference points.
    nodes = [_nodes([c for c in cards if c.keyword == "NODE" and c.scope == s]) for s in scopes]
    starts = np.cumsum([0, *(len(points) for _, points in nodes)])
    own_types = {c.value("TYPE"): c for c in cards if c.keyword == "USERELEMENT"}
    elements = []
    sets = _Sets(scopes)
    for card in cards:
        if _has_cells(card):
            index = scopes.index(card.scope)
            kind, rows, numbers = _elements(card, nodes[index][0], own_types)
            elements.append(Block(kind, rows + starts[index], numbers + index * _STRIDE))
            sets.add(card, elements[-1].tags)
        elif card.keyword == "ELEMENT":
            warn_here(f"The {card.value('TYPE')} elements are no cells, and were left out.")
            sets.discrete[word(card.scope)] += [int(x[0]) for x in card.rows() if x[0].isdigit()]
            sets.add(card._replace(options=card.options | {"INTERNAL": b""}), np.zeros(0, int))
        elif card.keyword == "ELSET":
            sets.add(card, sets.listed(card, sum(part.tags.size for part in elements)))
    ends_in_line = given[-1].keyword in _LISTS and given[-1].body.rstrip(b" \t")[-1:] != b"\n"
    if ends_in_line:
        warn_here("The Abaqus file ends in mid-line. Check that it is complete.")

    catalogue = Catalogue(elements)
    found = [(card, catalogue.members(numbers)) for card, numbers in sets.regions()]
    for card in cards:
        if card.keyword == "SURFACE" and card.has_value("TYPE", "ELEMENT"):
            found.append((card, _surface(card, catalogue, sets)))
    groups: dict[str, Parts] = {}
    for name, (_, parts) in zip(_distinct_names(found, len(scopes) > 1), found, strict=True):
        groups.setdefault(name, []).extend(parts)
    top = top_dimension(elements)
    has_regions = any(cell_dim(kind) == top for parts in groups.values() for kind, _ in parts)
    # Unless sets have tagged the cells, each of several instances is a group.
    for k, scope in enumerate(scopes if len(scopes) > 1 and not has_regions else ()):
        groups[decode_name(scope)] = [(kind, x[own // _STRIDE == k]) for kind, x, own in elements]
    moved = [_moved(x, motions.get(s, [])) for s, (_, x) in zip(scopes, nodes, strict=True)]
    contents = contents_of(np.vstack(moved), elements, map(Group, groups, groups.values()))
    contents.is_open_ended = given[-1].keyword == "ELEMENT" and not ends_in_line
    return contents


def _has_cells(card: Card) -> bool:
    return card.keyword == "ELEMENT" and not card.value("TYPE").startswith(_DISCRETE)


def _assembled(cards: list[Card]) -> tuple[list[Card], dict[bytes, list[list[bytes]]]]:
    """The cards with those of its part in each instance, and the rows that place each."""
    parts: dict[str, list[Card]] = {}
    result: list[Card] = []
    motions: dict[bytes, list[list[bytes]]] = {}
    unclosed: list[Card] = []
    for card in cards:
        name, part = card.options.get("NAME", b"part"), card.value("PART")
        if card.keyword in ("PART", "ASSEMBLY", "INSTANCE"):
            unclosed.append(card)
            if card.keyword == "INSTANCE":
                if part not in parts and len(parts) != 1:
                    raise ValueError(f"it has an instance of the part {part!r}, which it lacks")
                motions[name] = card.rows()
                own = parts[part] if part in parts else next(iter(parts.values()))
                result += [each._replace(scope=name) for each in own]
            elif card.keyword == "PART":
                parts[word(name)] = []
        elif not unclosed or (unclosed[-1].keyword == "ASSEMBLY" and card.keyword != "ENDASSEMBLY"):
            result.append(card)
        elif card.keyword == f"END{unclosed[-1].keyword}":
            unclosed.pop()
        elif unclosed[-1].keyword == "PART":
            parts[word(unclosed[-1].options.get("NAME", b"part"))].append(card)
        else:
            result.append(card._replace(scope=unclosed[-1].options.get("NAME", b"part")))
    if unclosed:
        raise ValueError(f"it lacks *END {unclosed[-1].keyword}. It is cut short")
    if not motions:
        scopes = [name.encode() for name in parts] if len(parts) > 1 else [b"part"]
        placed = zip(scopes, parts.values(), strict=False)
        result[:0] = [card._replace(scope=scope) for scope, own in placed for card in own]
    return result, motions


def _moved(points: np.ndarray, rows: list[list[bytes]]) -> np.ndarray:
    """An instance is shifted, and then turned about the line through two points."""
    for row in rows:
        numbers = parse_numbers(b" ".join(each or b"0" for each in row))
        if len(numbers) <= 3:
            points = points + np.pad(numbers, (0, 3 - len(numbers)))
            continue
        if len(numbers) != 7 or not (axis := numbers[3:6] - numbers[:3]).any():
            raise ValueError("an *INSTANCE is turned, but not by two points and an angle")
        turn = Rotation.from_rotvec(numbers[6] * axis / np.linalg.norm(axis), degrees=True)
        points = numbers[:3] + turn.apply(points - numbers[:3])
    return points


def _distinct_names(groups: list[tuple[Card, Parts]], has_several: bool) -> Iterator[str]:
    """Sets and surfaces, of each instance and of the assembly, may all have the same name."""
    keys = [(c.scope, c.keyword == "SURFACE", c.group_name) for c, _ in groups]
    known = set(keys)
    of_sets = {name for _, is_surface, name in keys if not is_surface}
    for scope, is_surface, name in keys:
        has_prefix = scope and (has_several or (b"", is_surface, name) in known)
        suffix = " (surface)" * (is_surface and name in of_sets)
        yield decode_name(scope + b"." + name if has_prefix else name) + suffix


def _require_plain(cards: list[Card]) -> None:
    for card in cards:
        moves = card.keyword == "SYSTEM" and card.rows()
        is_curvilinear = card.keyword == "NODE" and not card.has_value("SYSTEM", "R")
        imports = card.keyword == "ELEMENT" and "FILE" in card.options
        if moves or is_curvilinear or imports or card.keyword in _UNSUPPORTED:
            raise ValueError(
                f"its *{card.keyword} moves, generates or imports part of the mesh. Write a flat "
                "file that lists all elements, and all nodes in Cartesian coordinates"
            )


def _nodes(cards: list[Card]) -> tuple[Labels, np.ndarray]:
    rows = [row for card in cards for row in card.rows()]
    if any(len(row) > 7 for row in rows):
        raise ValueError("a *NODE line is not a number and up to three coordinates, with commas")
    # Abaqus takes a coordinate that is left out for 0.
    words = [each or b"0" for row in rows for each in [*row, b"", b"", b""][:4]]
    table = parse_numbers(b" ".join(words))
    if table.size != len(words):
        raise ValueError("a *NODE line lacks the commas between its numbers")
    return Labels(whole(table[::4])), table.reshape(-1, 4)[:, 1:]


def _elements(card: Card, labels: Labels, own_types: dict[str, Card]) -> Block:
    name = card.value("TYPE")
    known = _SYNONYMS.get(name[:3] if name.startswith("B") else name, name)
    if name in own_types:
        count, axes = map(own_types[name].value, ("NODES", "COORDINATES"))
        known = {"2": "CPE", "3": "C3D"}.get(axes, name) + count
    for family, shapes in _FAMILIES.items():
        match = re.match(rf"(?:{family})(\d+)", known)
        if match and (width := int(match[1])) in shapes:
            break
    else:
        raise ValueError(
            f"it has elements of type {name!r}, which is not supported. Keep only lines, "
            "triangles, quadrilaterals, tetrahedra or hexahedra"
        )
    numbers = whole(parse_numbers(card.body.replace(b",", b" ")))
    if numbers.size % (1 + width):
        raise ValueError(f"its {name} elements do not each have {width} nodes. It may be cut short")
    table = numbers.reshape(-1, 1 + width)
    nodes = labels.rows(table[:, 1:])
    if width == 27:
        nodes = nodes[:, [*range(20), 26, 24, 23, 25, 21, 22, 20]]
    # Abaqus lists the middle node of a line second.
    is_curved_line = shapes is _LINES and width == 3
    return Block(shapes[width], nodes[:, [0, 2, 1]] if is_curved_line else nodes, table[:, 0])


def _key(name: bytes) -> str:
    """Blanks count in a name, since it may have been in quotes."""
    return name.replace(b'"', b"").upper().decode(errors="replace")


class _Sets:
    """Element sets, by their instance and name. `discrete` has the numbers that are no cells."""

    def __init__(self, scopes: list[bytes]) -> None:
        self._scopes = [word(scope) for scope in scopes]
        self._numbers: dict[tuple[str, str], np.ndarray] = {}
        self._cards: dict[tuple[str, str], Card] = {}
        self.discrete: dict[str, list[int]] = defaultdict(list)

    def add(self, card: Card, numbers: np.ndarray) -> None:
        if card.group_name:
            key = word(card.scope), _key(card.group_name)
            self._numbers[key] = np.union1d(self._numbers.get(key, numbers), numbers)
            self._cards.setdefault(key, card)

    def named(self, card: Card, text: bytes) -> np.ndarray:
        """The elements that a number or a set's name stands for, with or without `instance.`."""
        if text.isdigit():
            return self._numbered(self._scope(card), np.array([int(text)]))
        name = _key(text)
        prefix, _, short = name.rpartition(".")
        prefix = word(prefix.encode())
        instance = prefix.rpartition(".")[2]
        keys = [(self._scope(card), name), ("", name), (instance, short), (prefix, short)]
        if len(self._scopes) == 1:
            keys += [(self._scopes[0], short), ("", short)]
        if key := next((key for key in keys if key in self._numbers), None):
            return self._numbers[key]
        if short.isdigit():
            return self._numbered(prefix, np.array([int(short)]))
        for (scope, known), numbers in self._numbers.items():
            if scope in (self._scope(card), "") and word(known.encode()) == word(text):
                return numbers
        raise ValueError(f"it refers to the set {name!r}, which it does not define")

    def listed(self, card: Card, element_count: int) -> np.ndarray:
        parts = [np.empty(0, dtype=np.int64)]
        for row in card.rows():
            if "GENERATE" not in card.options:
                numbers = np.array([int(each) for each in row if each.isdigit()], np.int64)
                parts += [self.named(card, each) for each in row if each and not each.isdigit()]
            else:
                first, last, step = [*whole(parse_numbers(b" ".join(row))).tolist(), 1][:3]
                if step < 1 or (last - first) // step > max(100 * element_count, 10**7):
                    raise ValueError(f"a set generates {first} to {last}, far beyond its elements")
                numbers = np.arange(first, last + 1, step)
            parts.append(self._numbered(self._scope(card), numbers))
        return np.concatenate(parts)

    def regions(self) -> Iterator[tuple[Card, np.ndarray]]:
        """The sets that a user named, without those that Abaqus/CAE and Gmsh add for themselves."""
        has_lists = any(card.keyword == "ELSET" for card in self._cards.values())
        for key, card in self._cards.items():
            by_gmsh = card.keyword == "ELEMENT" and re.fullmatch(_BY_GMSH, card.group_name)
            if "INTERNAL" not in card.options and not (by_gmsh and has_lists):
                yield card, self._numbers[key]

    def _scope(self, card: Card) -> str:
        return word(card.options.get("INSTANCE", card.scope))

    def _numbered(self, scope: str, numbers: np.ndarray) -> np.ndarray:
        if self.discrete[scope]:
            numbers = np.setdiff1d(numbers, self.discrete[scope])
        if scope in self._scopes:
            return numbers + self._scopes.index(scope) * _STRIDE
        # Any other instance has no cells.
        return numbers if not scope or self._scopes == [""] else numbers[:0]


def _surface(card: Card, catalogue: Catalogue, sets: _Sets) -> Parts:
    by_side: dict[int, list[np.ndarray]] = {}
    for row in card.rows():
        if named := re.fullmatch(r"[SE]([1-6])", word(row[-1])):
            by_side.setdefault(int(named[1]) - 1, []).append(sets.named(card, row[0]))
        else:
            warn_here(f"The surface line {word(b','.join(row))!r} names no side, and was left out.")
    facets = []
    for index, numbers in by_side.items():
        for cell_type, nodes in catalogue.members(np.concatenate(numbers)):
            if index < len(corners := _SIDES.get(cell_type, [])):
                facets.append(side(nodes, corners[index]))
            else:
                warn_here(
                    f"A surface has the side {index + 1} of a {cell_type.name}. It was left out."
                )
    return facets
