"""The Lagrange elements of a field and of its mesh, and their values cell by cell.

DOLFINx folds the orientation of edges and faces into a Lagrange space's dofmap. So
`array[dofmap.list[cell]]` is in the reference element's order, however vertices are numbered.
"""

from itertools import permutations
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def lagrange(
    cell: str, degree: int, variant: str = "equispaced", dof_ordering: list[int] | None = None
) -> Any:
    """The Basix element that a description names."""
    return basix.create_element(
        basix.ElementFamily.P,
        basix.CellType[cell],
        degree,
        basix.LagrangeVariant[variant],
        dof_ordering=dof_ordering or None,
    )


def describe_field(space: fem.FunctionSpace) -> dict[str, Any]:
    element = space.element.basix_element
    return {
        "cell": element.cell_type.name,
        "degree": element.degree,
        "variant": element.lagrange_variant.name,
        "dof_ordering": list(element.dof_ordering),
    }


def describe_geometry(mesh: Mesh) -> dict[str, Any]:
    element = mesh.geometry.cmaps[0]
    return {
        "cell": mesh.topology.cell_name(),
        "degree": element.degree,
        "variant": basix.LagrangeVariant(element.variant).name,
    }


def geometry_element(mesh: Mesh) -> Any:
    return lagrange(**describe_geometry(mesh))


def basis_at(element: Any, points: np.ndarray) -> np.ndarray:
    """The basis functions (columns) at reference points (rows)."""
    basis = element.tabulate(0, np.ascontiguousarray(points, element.dtype))[0, :, :, 0]
    # Exactly 0 and 1 at the nodes, so that nodal values and coordinates pass unchanged.
    return np.where(np.abs(basis - basis.round()) < 1e-14, basis.round(), basis)


def global_numbers(index_map: Any) -> np.ndarray:
    """The global number of each local entry, ghosts included."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def summed(space: fem.FunctionSpace, dofs: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    """For each local dof, the sum of all ranks' `values` at it, or with None their number."""
    total = la.vector(space.dofmap.index_map, dtype=np.float64)
    weights = None if values is None else values.ravel()
    total.array[:] = np.bincount(dofs.ravel(), weights, len(total.array))
    total.scatter_reverse(la.InsertMode.add)
    total.scatter_forward()
    return total.array.copy()


def rounding(mesh: Mesh) -> np.ndarray:
    """For each local cell, how far apart two computations of one of its points may lie."""
    x, nodes = mesh.geometry.x, mesh.geometry.dofmaps[0]
    diameters = np.sqrt(sum(np.ptp(axis[nodes], axis=1).astype(float) ** 2 for axis in x.T))
    return 1e-9 * diameters + 64 * np.finfo(x.dtype).eps * np.abs(x).max(initial=0)


def simplices(lattice: np.ndarray, count: int) -> np.ndarray:
    """Kuhn's simplices between a cell's evenly spaced points, with `count` steps on an edge."""
    steps, dimension = np.rint(count * lattice).astype(int), lattice.shape[1]
    if len(steps) < (count + 1) ** dimension:
        # In these coordinates a simplex is one of the cube's own.
        steps = np.cumsum(steps, axis=1)
    numbers = np.full((count + 1,) * dimension, -1)
    numbers[*steps.T] = np.arange(len(steps))
    # Each goes through a small cube along the axes, in one of their orders.
    orders = np.array(list(permutations(np.eye(dimension, dtype=int))))
    paths = np.cumsum(np.insert(orders, 0, 0, axis=1), axis=1)
    is_mirrored = np.linalg.det(orders) < 0
    paths[is_mirrored, :2] = paths[is_mirrored, 1::-1]  # So that all turn the same way.
    starts = np.indices((count,) * dimension).reshape(dimension, -1).T
    corners = (starts[:, None, None] + paths).reshape(-1, dimension + 1, dimension)
    found = numbers[*corners.transpose(2, 0, 1)]
    return found[(found >= 0).all(axis=1)]
