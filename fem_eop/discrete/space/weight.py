"""Checks of the weight that multiplies a flow's measures."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from fem_eop._parallel import anywhere
from fem_eop.discrete.space.layout import Layout
from fem_eop.discrete.space.points import Points

# As a share of the largest weight: an axis may miss 0 by the rounding of its coordinates.
_ZERO = 1e-15


def check_weight(weight: Any, space: fem.FunctionSpace, layout: Layout, points: Points) -> None:
    """It must be positive at the quadrature `points` and the inner nodes, and nowhere negative."""
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    walls = fem.locate_dofs_topological(space, topology.dim - 1, exterior_facet_indices(topology))
    marks = np.zeros(layout.size)
    marks[walls] = 1
    dofs = space.dofmap.list
    is_inner = (layout.assemble(marks) == 0)[dofs]
    expression = points.compiler.expression(weight, space.element.interpolation_points, layout.comm)
    nodal = expression.eval(space.mesh, np.arange(len(dofs), dtype=np.int32)).reshape(dofs.shape)
    inside = points.evaluate(weight)

    zero = _ZERO * layout.max([np.abs(inside).max(initial=0)])[0]
    if anywhere(
        layout.comm, not (np.isfinite(inside).all() and np.isfinite(nodal[is_inner]).all())
    ):
        raise ValueError("The weight is NaN or infinite inside the domain: check its expression.")
    if anywhere(layout.comm, np.any(inside < 0) or np.any(nodal < -zero)):
        raise ValueError(
            "The weight is negative in part of the domain. For axial or spherical symmetry, "
            "mesh only the side of the axis where the radius is positive."
        )
    if anywhere(layout.comm, np.any(inside == 0) or np.any(nodal[is_inner] <= zero)):
        raise ValueError(
            "The weight is 0 inside the domain, which would cut it in two. It may vanish only on "
            "the boundary: let the mesh end at the axis."
        )
