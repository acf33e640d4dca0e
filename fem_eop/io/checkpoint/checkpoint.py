"""Checkpoints: a mesh, values on it and JSON data in one file, for any number of ranks.

Each rank writes its rows as it numbers them, with the tables that tie cells to nodes and dofs.
The reader finds its own cells by their index in the mesh's input, and its dofs through them.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from fem_eop._parallel import anywhere, lasting_copy, on_root, together
from fem_eop.io import elements
from fem_eop.io.checkpoint.container import Container, damaged, write_container
from fem_eop.io.exchange import fetch, find, row_starts
from fem_eop.io.files import PathLike
from fem_eop.mesh.cells import owned_cells

CHECKPOINT_NAME = "checkpoint.eop"


@dataclass
class Checkpoint:
    """What a checkpoint holds beside the mesh.

    Attributes:
        meta: JSON data, the same on all ranks. Floats return exactly, NaN and infinities too.
        nodal: Arrays with one value for each local dof, ghosts included. The current fields
            are "phi/0/0", "phi/0/1" and so on.
        cellwise: Arrays of shape (owned cells, k).
        names: The user's names for the current fields.
    """

    meta: dict[str, Any] = field(default_factory=dict)
    nodal: dict[str, np.ndarray] = field(default_factory=dict)
    cellwise: dict[str, np.ndarray] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)


def write_checkpoint(path: PathLike, space: fem.FunctionSpace, checkpoint: Checkpoint) -> None:
    """Write or replace a checkpoint, atomically. Collective."""
    mesh, dofs = space.mesh, space.dofmap.index_map
    comm, cells = lasting_copy(mesh.comm), owned_cells(mesh)
    first_node = row_starts(comm, len(mesh.geometry.x))[comm.rank]
    arrays = {
        "mesh/cell_keys": _cell_keys(mesh)[:cells, None],
        "mesh/nodes": mesh.geometry.x[:, : mesh.geometry.dim],
        "mesh/cell_nodes": mesh.geometry.dofmaps[0][:cells] + first_node,
        "mesh/cell_dofs": elements.global_numbers(dofs)[space.dofmap.list[:cells]],
    }
    with together(comm):
        local_dofs = dofs.size_local + dofs.num_ghosts
        for name, values in checkpoint.nodal.items():
            if np.shape(values) != (local_dofs,):
                raise ValueError(f"{name!r} has shape {np.shape(values)}, not ({local_dofs},).")
            arrays[f"nodal/{name}"] = np.asarray(values, float)[: dofs.size_local, None]
        for name, values in checkpoint.cellwise.items():
            if np.ndim(values) != 2 or len(values) != cells:
                raise ValueError(f"{name!r} has shape {np.shape(values)}, not ({cells}, k).")
            arrays[f"cellwise/{name}"] = np.asarray(values, float)
        for index, name in enumerate(checkpoint.names):
            if f"phi/0/{index}" not in checkpoint.nodal:
                raise ValueError(f"The field {name!r} needs the nodal entry 'phi/0/{index}'.")
    header = {
        "element": elements.describe_field(space),
        "geometry": elements.describe_geometry(mesh),
        "dofs": dofs.size_global,
        "fields": checkpoint.names,
        "meta": checkpoint.meta,
    }
    write_container(comm, on_root(comm, Path(path).resolve), header, arrays)


def read_checkpoint(path: PathLike, space: fem.FunctionSpace) -> Checkpoint:
    """Read a checkpoint of this mesh and element, or that of a results folder. Collective."""
    comm, cells = lasting_copy(space.mesh.comm), owned_cells(space.mesh)
    saved = SavedState(comm, path)
    _match_elements(saved, space)
    cell_rows = _match_cells(saved, space.mesh)
    dof_rows = _match_dofs(saved, space, cell_rows)
    checkpoint = Checkpoint(saved.meta, names=saved.field_names)
    for key in saved.file.shapes:
        kind, _, name = key.partition("/")
        if kind == "nodal":
            checkpoint.nodal[name] = saved.rows(key, dof_rows)[:, 0]
        elif kind == "cellwise":
            checkpoint.cellwise[name] = saved.rows(key, cell_rows[:cells])
    return checkpoint


class SavedState:
    """A checkpoint file whose header agrees with its arrays. Collective throughout."""

    def __init__(self, comm: MPI.Comm, path: PathLike) -> None:
        given = Path(path)
        self.path = on_root(comm, lambda: given / CHECKPOINT_NAME if given.is_dir() else given)
        self.comm, self.file = comm, Container(comm, self.path)
        header, shapes = self.file.header, self.file.shapes
        try:
            self.meta, self.field_names = dict(header["meta"]), list(header["fields"])
            self.cell_count, self.dof_count = shapes["mesh/cell_keys"][0], int(header["dofs"])
            self.node_count, self.dimension = shapes["mesh/nodes"]
            self.element = _element(header["element"], shapes["mesh/cell_dofs"])
            self.geometry = _element(header["geometry"], shapes["mesh/cell_nodes"])
            nodal = [f"nodal/phi/0/{i}" for i in range(len(self.field_names))]
            nodal += [key for key in shapes if key.startswith("nodal/")]
            cellwise = [key for key in shapes if key.startswith(("mesh/cell_", "cellwise/"))]
            if (
                any(shapes[key] != (self.dof_count, 1) for key in nodal)
                or any(shapes[key][0] != self.cell_count for key in cellwise)
                or shapes["mesh/cell_keys"][1] != 1
            ):
                raise ValueError(shapes)
        except (KeyError, OverflowError, RuntimeError, TypeError, ValueError) as error:
            raise damaged(self.path, "its header does not fit its arrays") from error

    def rows(self, key: str, wanted: np.ndarray) -> np.ndarray:
        return fetch(self.comm, self.file.read(key), wanted)

    def cell_nodes(self, cells: np.ndarray) -> np.ndarray:
        return fetch(self.comm, self.file.read_indices("mesh/cell_nodes", self.node_count), cells)

    def cell_dofs(self, cells: np.ndarray) -> np.ndarray:
        return fetch(self.comm, self.file.read_indices("mesh/cell_dofs", self.dof_count), cells)

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} is of another {reason}. Build the problem as it was "
            "saved, or start a new run from its field with load_field(path, u)."
        )


def _element(description: dict[str, Any], table: tuple[int, int]) -> Any:
    """The element, if the file has a table of its width: no header makes us build a huge one."""
    cell, degree, (rows, width) = description["cell"], description["degree"], table
    if cell not in elements.CELLS or rows == 0 or not 1 <= degree < width:
        raise ValueError(description)
    if basix.polynomials.dim(basix.PolynomialType.legendre, basix.CellType[cell], degree) != width:
        raise ValueError(description)
    return elements.lagrange(**description)


def _cell_keys(mesh: Mesh) -> np.ndarray:
    """A number for each local cell; where the mesh had an input, the same on any ranks."""
    numbers = elements.global_numbers(mesh.topology.index_map(mesh.topology.dim))
    try:
        original = np.asarray(mesh.topology.original_cell_index, np.int64)
    except (IndexError, RuntimeError):  # A submesh has none.
        original = np.empty(0, np.int64)
    return numbers if anywhere(mesh.comm, len(original) != len(numbers)) else original


def _match_elements(saved: SavedState, space: fem.FunctionSpace) -> None:
    def summary(cells: int, cell: str, degree: int, dimension: int) -> str:
        return f"{cells} {cell} cells of order {degree} in {dimension}D"

    mesh, theirs = space.mesh, saved.element
    there = summary(saved.cell_count, theirs.cell_type.name, saved.geometry.degree, saved.dimension)
    here = summary(
        mesh.topology.index_map(mesh.topology.dim).size_global,
        mesh.topology.cell_name(),
        mesh.geometry.cmaps[0].degree,
        mesh.geometry.dim,
    )
    if there != here:
        raise saved.refusal(f"mesh: it has {there}, and this one has {here}")
    ours = elements.lagrange(**elements.describe_field(space))
    if theirs.degree != ours.degree:
        raise saved.refusal(f"degree: it has {theirs.degree}, and this space has {ours.degree}")
    # At low degrees, variants with different names are the same element.
    if not np.allclose(
        elements.basis_at(theirs, ours.points), elements.basis_at(ours, ours.points)
    ):
        raise saved.refusal(
            f"Lagrange variant or order of dofs: it has {theirs.lagrange_variant.name}, "
            f"and this space has {ours.lagrange_variant.name}"
        )


def _match_cells(saved: SavedState, mesh: Mesh) -> np.ndarray:
    """The file's row for each local cell, ghosts included."""
    keys = saved.file.read_indices("mesh/cell_keys", np.iinfo(np.int64).max)[:, 0]
    rows = find(saved.comm, keys, _cell_keys(mesh))
    if anywhere(mesh.comm, (rows < 0).any()):
        raise saved.refusal("mesh: its cells are numbered differently")
    nodes, tolerance = saved.file.read("mesh/nodes"), elements.rounding(mesh)
    # One node of every cell at a time, to bound the memory.
    for theirs, ours in zip(saved.cell_nodes(rows).T, mesh.geometry.dofmaps[0].T, strict=True):
        gaps = np.abs(fetch(saved.comm, nodes, theirs) - mesh.geometry.x[ours, : saved.dimension])
        if anywhere(mesh.comm, not (gaps <= tolerance[:, None]).all()):
            raise saved.refusal("mesh: its nodes lie elsewhere, or its cells are in another order")
    return rows


def _match_dofs(saved: SavedState, space: fem.FunctionSpace, cell_rows: np.ndarray) -> np.ndarray:
    """The file's row for each local dof, on which all cells and all ranks must agree."""
    theirs, ours = saved.cell_dofs(cell_rows), space.dofmap.list
    shared = la.vector(space.dofmap.index_map, dtype=np.float64)
    shared.array[ours] = theirs
    shared.scatter_forward()
    rows = shared.array.astype(np.int64)
    same_count = saved.dof_count == space.dofmap.index_map.size_global
    if anywhere(space.mesh.comm, not same_count or (rows[ours] != theirs).any()):
        raise saved.refusal("mesh: its cells are joined differently, as by another periodicity")
    return rows
