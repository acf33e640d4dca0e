"""MED 2 to 4, from Salome and Gmsh: arrays in an HDF5 file.

An element is in one family, and a family in any number of named groups. meshio loses those names,
and Gmsh's own API needs OpenGL.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.mesh import CellType

from fem_eop._parallel import warn_here
from fem_eop.mesh.formats import hdf5
from fem_eop.mesh.formats.contents import Block, Contents, cell_type_named, without_bubbles
from fem_eop.mesh.formats.groups import Catalogue, Group, contents_of, with_node_sets
from fem_eop.mesh.formats.text import padded_name, whole

_KINDS = {
    "vertex": {"PO1": 1},
    "line": {"SE2": 2, "SE3": 3, "SE4": 4},
    "triangle": {"TR3": 3, "TR6": 6, "TR7": 7},
    "quadrilateral": {"QU4": 4, "QU8": 8, "QU9": 9},
    "tetrahedron": {"TE4": 4, "T10": 10},
    "hexahedron": {"HE8": 8, "H20": 20, "H27": 27},
    "prism": {"PE6": 6, "P15": 15, "P18": 18},
    "pyramid": {"PY5": 5, "P13": 13},
    "polygon": {"POG": 1, "PO2": 1},
    "polyhedron": {"POE": 1},
}
_HEXAHEDRON_TO_VTK = [*range(20), 24, 22, 21, 23, 20, 25, 26]
_NAME_BYTES = 80


def read(path: Path) -> Contents:
    with path.open("rb") as stream:
        if stream.read(4) != hdf5.SIGNATURE:
            raise ValueError("it is no HDF5 file, and so no MED mesh")
    try:
        with hdf5.opened(path) as file:
            return _contents(file)
    except OSError as error:
        raise ValueError(f"it is cut short or damaged ({error})") from None


def _contents(file: Any) -> Contents:
    if not (names := list(file.get("ENS_MAA", ()))):
        raise ValueError("it holds no mesh")
    if len(names) > 1:
        warn_here(f"The MED file holds the meshes {names}; the first was taken.")
    mesh = file["ENS_MAA"][names[0]]
    if mesh.attrs.get("TYP"):
        raise ValueError("it is a structured grid. Export it from Salome as an unstructured mesh")
    # From version 3 on, a mesh has steps in time, and its families lie beside it.
    step = mesh if "NOE" in mesh else next(each for each in mesh.values() if "NOE" in each)
    families = mesh["FAS"] if "FAS" in mesh else file.get("FAS", {}).get(names[0], {})
    axes = int(mesh.attrs.get("ESP", mesh.attrs["DIM"]))
    points = hdf5.array(step["NOE/COO"]).reshape(axes, -1).T
    elements = [_elements(name, each) for name, each in step.get("MAI", {}).items()]

    catalogue = Catalogue(elements)
    named = _families(families.get("ELEME", {}))
    groups = []
    for name, numbers in named.items():
        # Gmsh names a group that has only a number so.
        by_gmsh = re.fullmatch(r"G_\dD_(\d+)", name)
        own = int(by_gmsh[1]) if by_gmsh else int(numbers[0]) if len(numbers) == 1 else None
        groups.append(Group(name, catalogue.members(numbers), own))
    # Beside named groups, a negative family without a name is only a piece of the geometry.
    used = {number for each in elements for number in np.unique(each.tags).tolist()}
    for number in sorted(used.difference([0], *named.values()), key=abs):
        if number > 0 or not named:
            groups.append(Group("", catalogue.members(np.array([number])), number))
    contents = contents_of(points, elements, groups)
    of_nodes = _family_numbers(step["NOE"], len(points))
    named = _families(families.get("NOEUD", {}))
    sets = [(name, np.flatnonzero(np.isin(of_nodes, x)), None) for name, x in named.items()]
    return with_node_sets(contents, sets)


def _elements(name: str, group: Any) -> Block:
    """Numbered by their families. Solids are mirror images of VTK's, which does no harm."""
    shape = next((shape for shape, kinds in _KINDS.items() if name in kinds), name)
    cell_type = cell_type_named(shape)
    if "NOD" not in group:
        raise ValueError("its cells are given by their faces. Export it with nodal connectivity")
    nodes = whole(hdf5.array(group["NOD"])).reshape(_KINDS[shape][name], -1).T - 1
    if cell_type == CellType.hexahedron:
        nodes = nodes[:, _HEXAHEDRON_TO_VTK[: nodes.shape[1]]]
    return Block(cell_type, without_bubbles(cell_type, nodes), _family_numbers(group, len(nodes)))


def _family_numbers(group: Any, count: int) -> np.ndarray:
    return hdf5.array(group["FAM"]) if "FAM" in group else np.zeros(count, int)


def _families(listed: Any) -> dict[str, np.ndarray]:
    """Those of each group, in the order of the names."""
    found: dict[str, list[int]] = {}
    for family in listed.values():
        names = hdf5.array(family["GRO/NOM"]).tobytes() if "GRO/NOM" in family else b""
        for start in range(0, len(names), _NAME_BYTES):
            if name := padded_name(names[start : start + _NAME_BYTES]):
                found.setdefault(name, []).append(int(family.attrs["NUM"]))
    return {name: np.array(found[name]) for name in sorted(found)}
