"""A Function's values at Gauss points, whose weighted mean square is its L² norm."""

import basix
import exact
import numpy as np
import ufl
from dolfinx import fem


def field_error(name, function, arrays):
    """The largest RMS error of `function`, which has each of `arrays` at its time."""
    space, mesh = function.function_space, function.function_space.mesh
    points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * space.ufl_element().degree + 2)
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)

    def sampled(expression):
        values = fem.Expression(expression, points).eval(mesh, cells)
        return np.concatenate(mesh.comm.allgather(values.ravel()))

    position, copy, values = ufl.SpatialCoordinate(mesh), fem.Function(space), {}
    for t, array in arrays.items():
        copy.x.array[:] = array
        values[t] = sampled(copy)
    sizes = sampled(abs(ufl.JacobianDeterminant(mesh))).reshape(-1, len(weights)) * weights
    given = sampled(position[0]), sampled(position[1]), values, sizes.ravel()
    return mesh.comm.bcast(exact.error(name, *given) if mesh.comm.rank == 0 else None)
