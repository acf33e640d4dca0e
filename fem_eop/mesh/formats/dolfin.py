"""Legacy DOLFIN's XML. meshio leaves out the markers within it, and meshes of intervals."""

import gzip
from itertools import combinations
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from dolfinx.mesh import CellType

from fem_eop._parallel import warn_here
from fem_eop.mesh.cells import UNTAGGED
from fem_eop.mesh.formats.contents import Block, Contents, Labels, cell_type_named, tags_from
from fem_eop.mesh.formats.groups import FACETS
from fem_eop.mesh.formats.text import parse_numbers, parse_xml, whole

# The vertices, in VTK's order.
_ORDERS = {
    "interval": [0, 1],
    "triangle": [0, 1, 2],
    "tetrahedron": [0, 1, 2, 3],
    "quadrilateral": [0, 1, 3, 2],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}


def read(data: bytes, path: Path) -> Contents:
    mesh = next(parse_xml(data).iter("mesh"), None)
    if mesh is None or (name := mesh.get("celltype", "")) not in _ORDERS:
        raise ValueError("it is no mesh of legacy DOLFIN, which is the only .xml that is read")
    vertices = _table(mesh, "vertex", ["index", *"xyz"[: int(mesh.get("dim", 3))]])
    labels = Labels(whole(vertices[:, 0]))
    table = whole(_table(mesh, name, ["index", *(f"v{k}" for k in _ORDERS[name])]))
    cells = labels.rows(table[np.argsort(table[:, 0]), 1:])
    cell_type = cell_type_named(name.replace("interval", "line"))
    blocks = [Block(cell_type, cells, np.full(len(cells), UNTAGGED))]
    markers = list(mesh.iter("mesh_value_collection"))
    if region := _beside(path, "physical"):
        text = region.read_bytes()
        markers += parse_xml(gzip.decompress(text) if region.suffix.lower() == ".gz" else text)
    blocks += [block for each in markers for block in _marked(each, blocks[0])]
    if facets := _beside(path, "facet"):
        warn_here(f"The tags in {facets.name} were left out. To keep them, use Gmsh or XDMF.")
    data_names = [each.get("name", "") for each in mesh.findall("data/*")]
    if unread := [name for name in data_names if "indices" not in name]:
        warn_here(f"The mesh's data {unread} were left out. To keep them as tags, use XDMF.")
    return Contents(vertices[:, 1:], blocks)


def _beside(path: Path, kind: str) -> Path | None:
    """The file of tags that dolfin-convert writes."""
    name = f"{path.stem}_{kind}_region.xml".lower()
    return next((x for x in path.parent.iterdir() if x.name.lower() in (name, f"{name}.gz")), None)


def _table(parent: Element, tag: str, keys: list[str]) -> np.ndarray:
    words = " ".join(each.attrib[key] for each in parent.iter(tag) for key in keys)
    return parse_numbers(words.encode()).reshape(-1, len(keys))


def _marked(marker: Element, cells: Block) -> list[Block]:
    def block(kind: CellType, nodes: np.ndarray, values: np.ndarray) -> Block:
        return Block(kind, nodes, tags_from({"marker": values}, len(nodes)))

    if len(by_index := _table(marker, "entity", ["index", "value"])):
        return [block(cells.cell_type, cells.nodes[whole(by_index[:, 0])], by_index[:, 1])]
    table = _table(marker, "value", ["cell_index", "local_entity", "value"])
    if not len(table):
        return []
    nodes = cells.nodes[whole(table[:, 0])]
    top = cells.dim
    dim = int(next(marker.iter("mesh_value_collection")).attrib["dim"])
    if dim == top:
        return [block(cells.cell_type, nodes, table[:, 2])]
    if nodes.shape[1] > top + 1:
        warn_here(f"The {dim}D markers of cells that are no simplices were left out.")
        return []
    # DOLFIN sorts a cell's vertices, and numbers edges and faces by the vertices that they lack.
    local = np.array(list(combinations(range(top + 1), dim + 1)))[:: -1 if dim else 1]
    entities = np.take_along_axis(np.sort(nodes), local[whole(table[:, 1])], axis=1)
    return [block(FACETS[dim + 1], entities, table[:, 2])]
