"""Values at quadrature points, as something that UFL can integrate."""

from itertools import count
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fem_eop.discrete.space.assembly import quadrature_function
from fem_eop.discrete.space.operators import Values


def at_points(points: Any, values: Values, name: str) -> Any:
    """A Function, or on a boundary an expression in one, that has `values` at `points`."""
    table = points.to_cells(np.broadcast_to(values, points.weights.shape))
    if points.region.on_boundary:
        return _on_facets(points, table, name)
    function = quadrature_function(points.mesh, points.rule, table)
    function.name = name
    return function


def _on_facets(points: Any, table: np.ndarray, name: str) -> Any:
    """FFCx has no quadrature element for facets. So each facet of a cell gets a polynomial."""
    mesh, rule = points.mesh, points.rule
    facets, size = rule.weights.shape
    for degree in count():
        element = basix.ufl.element("DG", mesh.basix_cell(), degree)
        bases = np.array([element.tabulate(0, where)[0] for where in rule.points])
        if np.all(np.linalg.matrix_rank(bases, rtol=1e-6) == size):
            break
    space = fem.functionspace(mesh, basix.ufl.blocked_element(element, shape=(facets,)))
    function = fem.Function(space, name=name)
    values = np.einsum("fdp,cfp->cdf", np.linalg.pinv(bases), table.reshape(-1, facets, size))
    function.x.array.reshape(-1, facets)[space.dofmap.list[: len(table)]] = values
    function.x.scatter_forward()
    outward = ufl.classes.ReferenceNormal(mesh)
    is_facet = (ufl.dot(outward, ufl.as_vector(n.tolist())) > 0.99 for n in rule.normals)
    return sum(ufl.conditional(test, function[i], 0) for i, test in enumerate(is_facet))
