"""XDMF from DOLFINx, legacy DOLFIN and meshio. meshio reads no file with tags in a second grid."""

import itertools
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from dolfinx.mesh import CellType
from meshio.xdmf.common import xdmf_idx_to_meshio_type

from fem_eop._parallel import warn_here
from fem_eop.mesh.cells import Names
from fem_eop.mesh.formats import hdf5, skfem
from fem_eop.mesh.formats.contents import Block, Contents, cell_type_named, node_count, tags_from
from fem_eop.mesh.formats.groups import FACETS, is_tagged
from fem_eop.mesh.formats.text import parse_numbers, parse_xml, whole

# In a Mixed topology, these also state how many nodes they have.
_COUNTED = {1: "polyvertex", 2: "polyline", 3: "polygon"}


def read(data: bytes, folder: Path) -> Contents:
    root = parse_xml(data)
    series = root.iterfind(".//Grid[@CollectionType='Temporal']")
    later_frames = {frame for each in series for frame in each.findall("Grid")[1:]}
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology/DataItem") is not None]
    grids = [grid for grid in grids if grid not in later_frames]
    geometries = [_geometry(grid, root) for grid in grids]
    geometry = next((item for item in geometries if item is not None), None)
    if geometry is None:
        raise ValueError("it has no grid with both a Topology and a Geometry")
    points = _points(geometry, folder)

    blocks: list[Block] = []
    for grid, own in zip(grids, geometries, strict=True):
        if own is None or own is geometry or np.array_equal(_points(own, folder), points):
            blocks += _without_second_tags(_blocks(grid, folder), blocks, grid)
        else:
            warn_here(
                f"The XDMF file holds several meshes; grid {grid.get('Name')!r} was left out."
            )
    arrays = {
        name: _array(each.findall("DataItem")[0], folder)
        for each in grids[0].findall("Attribute[@Center='Cell']")
        if (name := each.get("Name", "")).startswith("skfem:")
    }
    return skfem.completed(Contents(points, blocks, _names(root)), arrays)


def _geometry(grid: Element, root: Element) -> Element | None:
    """The grid's own Geometry, or the one to which it points."""
    for child in grid:
        if child.tag == "Geometry" and not any("Reference" in e.attrib for e in child.iter()):
            return child
        pointer = " ".join([*child.attrib.values(), *child.itertext()])
        if path := re.search(r"/Xdmf/(.*/Geometry)", pointer):
            return root.find(path[1])
    return None


def _points(geometry: Element, folder: Path) -> np.ndarray:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ"))
    item = geometry.find("DataItem[@Dimensions]")
    if item is None or layout not in ("X", "XY", "XYZ"):
        raise ValueError(f"its {layout} Geometry is no list of points. Save it with type XY or XYZ")
    points = _array(item, folder)
    return points.reshape(-1, len(layout)) if points.ndim == 1 else points


def _blocks(grid: Element, folder: Path) -> list[Block]:
    topology = grid.findall("Topology")[0]
    name = topology.get("TopologyType", topology.get("Type", "")).strip()
    nodes = whole(_array(topology.findall("DataItem")[0], folder))
    if name.lower() == "mixed":
        parts = _unmix(nodes.ravel().tolist())
    else:
        count = topology.get("NumberOfElements", topology.get("Dimensions", len(nodes)))
        parts = [(name, nodes if nodes.ndim == 2 else nodes.reshape(int(count), -1))]
    parts = [(kind, rows - int(topology.get("BaseOffset", 0))) for kind, rows in parts]

    arrays = {}
    for attribute in grid.findall("Attribute[@Center='Cell']"):
        item = attribute.find("DataItem")
        if item is None or attribute.get("AttributeType", "Scalar") != "Scalar":
            continue
        # DOLFINx and legacy DOLFIN declare no type for tags.
        values = _array(item, folder)
        if item.get("NumberType", item.get("DataType")) != "Float" and not (values % 1).any():
            arrays[attribute.get("Name", "")] = values
    ends = np.cumsum([len(rows) for _, rows in parts])
    tags = np.split(tags_from(arrays, ends[-1]), ends[:-1])
    return [_block(n, rows, t) for (n, rows), t in zip(parts, tags, strict=True)]


def _block(name: str, nodes: np.ndarray, tags: np.ndarray) -> Block:
    count = nodes.shape[1]
    if name.lower() == "polyline" and count > 2:
        # A chain of straight lines. A curved one is an Edge_3.
        segments = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=-1)
        return Block(CellType.interval, segments.reshape(-1, 2), tags.repeat(count - 1))
    is_simple = name.lower() == "polygon" and count in (3, 4)
    return Block(FACETS[count] if is_simple else cell_type_named(name), nodes, tags)


def _unmix(codes: list[int]) -> list[tuple[str, np.ndarray]]:
    """Runs of alike cells from a list in which each cell's type precedes its nodes."""
    cells, start = [], 0
    while start < len(codes):
        if name := _COUNTED.get(codes[start]):
            count, start = max(codes[start + 1], 1), start + 2
        else:
            name = xdmf_idx_to_meshio_type[codes[start]]
            count, start = node_count(name), start + 1
        cells.append((name, codes[start : start + count]))
        start += count
    if start > len(codes):
        raise ValueError("its Mixed topology ends within a cell")
    runs = itertools.groupby(cells, key=lambda cell: (cell[0], len(cell[1])))
    return [(name, np.array([nodes for _, nodes in run])) for (name, _), run in runs]


def _without_second_tags(new: list[Block], earlier: list[Block], grid: Element) -> list[Block]:
    """Each grid numbers its tags by itself, so those of two grids must not be mixed."""
    tagged = [dim for dim in range(4) if is_tagged(earlier, dim)]
    kept = [block for block in new if block.dim not in tagged]
    if len(kept) < len(new) and grid.find("Attribute[@Center='Cell']") is not None:
        warn_here(
            f"The XDMF file tags the same entities twice; grid {grid.get('Name')!r} was left out."
        )
    return kept


def _array(item: Element, folder: Path) -> np.ndarray:
    shape = whole(parse_numbers(item.get("Dimensions", "").encode())).tolist()
    storage, text = item.get("Format", "XML"), (item.text or "").strip()
    if storage == "XML":
        values = parse_numbers(text.encode())
    elif storage == "HDF":
        file, _, dataset = text.rpartition(":")
        values = _dataset(folder / file.strip().replace("\\", "/"), dataset.strip())
    else:
        raise ValueError(f"it stores data in the format {storage!r}. Save it with HDF or XML data")
    if values.size != np.prod(shape, dtype=float):
        raise ValueError(f"a DataItem claims the shape {shape} but holds {values.size} numbers")
    return values.reshape(shape)


def _dataset(path: Path, name: str) -> np.ndarray:
    if not path.is_file():
        raise FileNotFoundError(f"its data file {path} is missing. Keep the two files together")
    try:
        with hdf5.opened(path) as file:
            return hdf5.array(file[name])
    except (KeyError, OSError) as error:
        raise ValueError(f"its data file {path} is damaged or lacks {name} ({error})") from None


def _names(root: Element) -> Names:
    """The names of groups, which meshio keeps as XML within an Information element."""
    return {
        entry.attrib["key"]: (int(entry.attrib["dim"]), int(entry.text or ""))
        for information in root.iter("Information")
        if (text := (information.text or "").strip()).startswith("<main")
        for entry in ElementTree.fromstring(text)
    }
