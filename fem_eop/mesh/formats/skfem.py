"""The groups that scikit-fem keeps as data on cells, in any format."""

from collections.abc import Mapping

import numpy as np
from dolfinx.mesh import CellType

from fem_eop._parallel import warn_here
from fem_eop.mesh.formats.contents import Contents
from fem_eop.mesh.formats.groups import Group, side, with_groups

# A boundary's value on a cell has a bit for each of these facets.
_FACETS = {
    CellType.interval: ["0", "1"],
    CellType.triangle: ["01", "12", "02"],
    CellType.quadrilateral: ["01", "12", "23", "03"],
    CellType.tetrahedron: ["012", "013", "023", "123"],
    CellType.hexahedron: ["0473", "0321", "0154", "3762", "4567", "1265"],
}


def completed(contents: Contents, data: Mapping[str, np.ndarray]) -> Contents:
    """With the subdomains and boundaries among `data`, which has arrays on all its cells."""
    data = {k: x for k, x in data.items() if k.startswith(("skfem:s:", "skfem:b:"))}
    if not data or not contents.blocks:
        return contents
    kinds, rows, tags = zip(*contents.blocks, strict=True)
    if len(set(kinds)) > 1 or {x.size for x in data.values()} != {sum(map(len, rows))}:
        warn_here(f"The groups {list(data)} no longer fit the cells, and were left out.")
        return contents
    kind, nodes = kinds[0], np.vstack(rows)
    groups = []
    for number, (key, values) in enumerate(data.items(), np.hstack(tags).max(initial=0) + 1):
        _, role, name = key.split(":", 2)
        bits = values.ravel().astype(int)
        sides = [side(nodes[bits >> k & 1 > 0], x) for k, x in enumerate(_FACETS[kind])]
        groups.append(Group(name, sides if role == "b" else [(kind, nodes[bits > 0])], number))
    return with_groups(contents, groups)
