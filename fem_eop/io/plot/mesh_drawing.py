"""Drawing a mesh, with a panel for the tags of its cells and one for those of its facets."""

from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fem_eop._parallel import lasting_copy
from fem_eop.io import elements
from fem_eop.io.plot.drawing import LIGHT, camera, literal, new_figure
from fem_eop.mesh.cells import owned_cells

UNTAGGED = np.iinfo(np.int64).min
# The groups in a legend have a colour each, the strong ones first. All others share the rest.
_LISTED = colormaps["tab20"](np.r_[0:20:2, 1:20:2])
_OTHERS = colormaps["tab20b"](np.arange(20))


class TaggedMesh(NamedTuple):
    """For each cell: its nodes, its tag, and those of its facets."""

    element: Any
    x: np.ndarray
    cell_tags: np.ndarray
    facet_tags: np.ndarray
    groups: dict[str, Any]

    def shapes(self) -> tuple[tuple[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """The outlines and the tags of the cells, and those of the tagged or outer facets."""
        kind, degree = self.element.cell_type, self.element.degree
        vertices, facets = basix.geometry(kind), basix.topology(kind)[-2]
        # By position, so that a periodic seam is outside. Sorted terms round alike in both cells.
        centres = np.sort(self.x[:, facets], axis=2).sum(axis=2).reshape(-1, 3)
        _, which, counts = np.unique(centres, axis=0, return_inverse=True, return_counts=True)
        is_outer = (counts[which] == 1).reshape(self.facet_tags.shape)
        cell, side = np.nonzero(is_outer | (self.facet_tags != UNTAGGED))
        bases = [elements.basis_at(self.element, _ring(vertices[f], degree)) for f in facets]
        sides = np.array(bases)[side] @ self.x[cell]
        if vertices.shape[1] == 3:
            cells = sides, self.cell_tags[cell]
        else:
            basis = elements.basis_at(self.element, _ring(vertices, degree))
            cells = basis @ self.x, self.cell_tags
        return cells, (sides, self.facet_tags[cell, side])


def gather_mesh(given: Mesh | MeshData) -> tuple[MPI.Comm, TaggedMesh]:
    """Its communicator, and the whole of it on rank 0. Collective."""
    data = MeshData(given, None, None, None, None, {}) if isinstance(given, Mesh) else given
    mesh, dim, count = data.mesh, data.mesh.topology.dim, owned_cells(data.mesh)
    if mesh.topology.cell_name() not in elements.CELLS:
        raise ValueError(f"A mesh that is drawn must have one of {', '.join(elements.CELLS)}.")
    element = elements.geometry_element(mesh)
    mesh.topology.create_connectivity(dim, dim - 1)
    facets = mesh.topology.connectivity(dim, dim - 1).array
    facets = facets.reshape(-1, len(basix.topology(element.cell_type)[-2]))[:count]
    shares = [
        mesh.geometry.x[mesh.geometry.dofmaps[0][:count]],
        _dense(mesh, dim, data.cell_tags)[:count],
        _dense(mesh, dim - 1, data.facet_tags)[facets],
    ]
    comm = lasting_copy(mesh.comm)
    x, cells, sides = (np.concatenate(comm.gather(rows) or [rows]) for rows in shares)
    return mesh.comm, TaggedMesh(element, x, cells, sides, data.physical_groups)


def _ring(vertices: np.ndarray, degree: int) -> np.ndarray:
    """A closed path around a reference cell or facet, with `degree` steps along each edge."""
    corners = vertices[[0, 1, 3, 2]] if len(vertices) == 4 else vertices
    edges = np.linspace(corners, np.roll(corners, -1, axis=0), degree, endpoint=False, axis=1)
    return np.vstack([*edges, corners[:1]])


def _dense(mesh: Mesh, dim: int, tags: Any) -> np.ndarray:
    entities = mesh.topology.index_map(dim)
    values = np.full(entities.size_local + entities.num_ghosts, UNTAGGED)
    if tags is not None:
        values[tags.indices] = tags.values
    return values


def draw_mesh(mesh: TaggedMesh, title: str | None, view: tuple[float, float]) -> Figure:
    (cells, cell_tags), (facets, facet_tags) = mesh.shapes()
    dim, extent = mesh.element.points.shape[1], np.ptp(mesh.x, axis=(0, 1))
    is_flat = extent[2] <= 1e-9 * extent.max()
    if not is_flat:
        cells, facets = cells @ camera(view), facets @ camera(view)
    panels = [("cell", dim, cells, cell_tags), ("facet", dim - 1, facets, facet_tags)]
    panels = [each for each in panels if (each[3] != UNTAGGED).any()] or panels[:1]
    width, height, _ = np.ptp(cells, axis=(0, 1))
    tall = np.clip(5 * height / max(width, height), 2.4, 3.8) + 0.5
    figure, _ = new_figure(8, tall * len(panels), len(panels))
    for axes, (kind, of_dim, shapes, tags) in zip(figure.axes, panels, strict=True):
        names = [(name, group.tag) for name, group in mesh.groups.items() if group.dim == of_dim]
        rgba = _colours(axes, f"{kind} tags", tags, names)
        if kind == "facet":
            # What has no tag is nearly clear, and shows the groups behind it.
            rgba[tags == UNTAGGED] = (0.6, 0.6, 0.6, 0.08)
            if dim < 3:
                _paint(axes, cells, np.tile([0.6, 0.6, 0.6, 0.15], (len(cells), 1)), dim, is_flat)
        _paint(axes, shapes, rgba, of_dim, is_flat)
        if dim == 1:
            axes.plot(*cells[:, 0, :2].T, "k.", ms=3)
        axes.set(xlabel="x", ylabel="y", aspect="equal")
        if not height:
            axes.set(aspect="auto", ylabel="", yticks=[])
        axes.autoscale_view()
        if not is_flat:
            axes.set_axis_off()
    figure.axes[0].set_title(title or "")
    return figure


def _colours(axes: Any, title: str, tags: np.ndarray, names: list[tuple[str, int]]) -> np.ndarray:
    """The colour of each shape, which a legend explains."""
    found = np.unique(tags[tags != UNTAGGED])
    palette = np.vstack([_LISTED, np.resize(_OTHERS, (len(found), 4))])
    listed = found[: len(_LISTED)]
    labels = []
    for tag in listed:
        words = ", ".join(name for name, number in names if number == tag)
        labels.append(f"{tag}: {literal(words)}" if words else f"{tag}")
    if len(found) > len(listed):
        title += f" (the first {len(listed)} of {len(found)})"
    if labels:
        keys = [Patch(color=colour) for colour in palette[: len(labels)]]
        place = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "ncols": 1 + (len(keys) > 10)}
        axes.legend(keys, labels, title=title, frameon=False, fontsize="small", **place)
    rgba = palette[found.searchsorted(tags)]
    rgba[tags == UNTAGGED] = (0.9, 0.9, 0.9, 1)
    return rgba


def _paint(axes: Any, shapes: np.ndarray, rgba: np.ndarray, dim: int, is_flat: bool) -> None:
    """Points, lines or faces, from the back."""
    order = np.argsort(shapes[..., 2].mean(axis=1), kind="stable")
    shapes, rgba = shapes[order], rgba[order]
    if dim == 0:
        axes.scatter(*shapes[:, 0, :2].T, c=rgba, s=60, zorder=3)
    elif dim == 1:
        axes.add_collection(PolyCollection(shapes[..., :2], fc="none", ec=rgba, lw=3))
    else:
        if not is_flat:
            spokes = shapes - shapes[:, :1]
            normals = np.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1)
            facing = np.abs(normals @ LIGHT) / np.linalg.norm(normals, axis=1).clip(min=1e-300)
            rgba[:, :3] *= 0.65 + 0.35 * facing.clip(max=1)[:, None]
        edges = rgba * (0.4, 0.4, 0.4, 1)
        thin = min(0.5, 15 / np.sqrt(len(shapes)))  # Or a fine mesh would be all edges.
        axes.add_collection(PolyCollection(shapes[..., :2], fc=rgba, ec=edges, lw=thin))
