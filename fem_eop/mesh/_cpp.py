"""What DOLFINx offers only through its compiled layer."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.common import IndexMap
from dolfinx.graph import adjacencylist
from dolfinx.mesh import CellType, Geometry, Mesh, Topology


def create_topology(
    cell_type: CellType,
    vertex_map: IndexMap,
    cell_map: IndexMap,
    cell_vertices: np.ndarray,
    original_cell_index: np.ndarray,
) -> Topology:
    """A topology that keeps its cells in the given order, which `create_mesh` would not."""
    cells = adjacencylist(np.ascontiguousarray(cell_vertices, dtype=np.int32))._cpp_object
    return Topology(cpp.mesh.Topology(cell_type, vertex_map, cell_map, cells, original_cell_index))


def join(comm: MPI.Comm, topology: Topology, geometry: Geometry, element: object) -> Mesh:
    """A mesh of a topology and a geometry, which need not have the same nodes."""
    build = cpp.mesh.Mesh_float32 if geometry.x.dtype == np.float32 else cpp.mesh.Mesh_float64
    return Mesh(build(comm, topology._cpp_object, geometry._cpp_object), ufl.Mesh(element))


def fixed_partitioner(owners: np.ndarray) -> Callable[..., object]:
    """A partitioner for `create_mesh` that sends this rank's cells to `owners`, with no ghosts."""
    return lambda *_: adjacencylist(owners.astype(np.int32).reshape(-1, 1))._cpp_object


def node_permutation(cell_type: CellType, node_count: int, ordering: str) -> np.ndarray:
    """The columns that take a cell's nodes from the "gmsh" or "vtk" order to Basix's."""
    # The two agree on lines and triangles, and DOLFINx knows VTK's to any degree.
    if ordering == "vtk" or cell_type in (CellType.interval, CellType.triangle):
        return np.array(cpp.io.perm_vtk(cell_type, node_count))
    try:
        return np.array(cpp.io.perm_gmsh(cell_type, node_count))
    except RuntimeError:
        raise ValueError(
            f"DOLFINx cannot read Gmsh's {cell_type.name} cells with {node_count} nodes. "
            "Lower Mesh.ElementOrder"
        ) from None


def is_on_space(condition: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Whether `condition` has the dofs of `space` on this rank, or of one of its components."""
    # DOLFINx 0.11 gives the compiled space, and later versions its Python wrapper.
    other: Any = getattr(condition.function_space, "_cpp_object", condition.function_space)
    dofs, width = space.dofmap.list, space.dofmap.bs
    if width > 1 and len(component := other.component()) == 1:
        dofs, width = width * dofs + int(component[0]), 1
    return (
        other.mesh is space.mesh._cpp_object
        and other.dofmap.bs == width
        and np.array_equal(other.dofmap.map(), dofs)
    )


def held_components(condition: fem.DirichletBC, width: int) -> list[int]:
    """Those of a space with so many that `condition` holds."""
    return list(map(int, condition.function_space.component() if width > 1 else ())) or [
        *range(width)
    ]


def holds_float64(condition: fem.DirichletBC) -> bool:
    """Whether the values of `condition` are real and of double precision."""
    return isinstance(condition._cpp_object, cpp.fem.DirichletBC_float64)


def mesh_of(domain: Any) -> Mesh:
    """The mesh of a UFL domain."""
    return Mesh(domain.ufl_cargo(), domain)


def space_of_values(condition: fem.DirichletBC, like: fem.FunctionSpace) -> fem.FunctionSpace:
    """That of the Function in `condition`, whose components have an element `like` this one."""
    space: Any = condition.g.function_space
    return fem.FunctionSpace(like.mesh, like.ufl_element(), getattr(space, "_cpp_object", space))
