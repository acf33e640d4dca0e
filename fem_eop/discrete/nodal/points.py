"""The nodes of any element, as points at which formulas are evaluated."""

from typing import Any

import numpy as np
from dolfinx import fem

from fem_eop._parallel import anywhere
from fem_eop.discrete.space.space import Space
from fem_eop.flow.derivative import Derivative
from fem_eop.mesh.cells import axis_count, owned_cells

# Below this share of the mass matrix's diagonal, a basis function's integral counts as 0.
_WEIGHTLESS = 1e-8


class AtNodes:
    """It serves as the points of a `Term` or a `Pointwise`.

    Attributes:
        are_positive: Whether each basis function has a positive integral.
        weights: The dual of those integrals, or else of the mass matrix's diagonal.
    """

    direct = None

    def __init__(self, space: Space) -> None:
        self._space, layout = space, space.layout
        if not space.problem.space.element.interpolation_ident:
            raise ValueError(
                "Bounds and constraints at nodes need an element whose coefficients are its "
                'values at the nodes: use fem.functionspace(mesh, ("Lagrange", degree)).'
            )
        self.mesh, self.region = space.bulk.mesh, space.bulk.region
        self.dofs, self.nodes = layout.size, range(layout.size)
        is_weightless = layout.assemble(space.volumes) < _WEIGHTLESS * space.mass_diagonal
        self.are_positive = not anywhere(layout.comm, is_weightless.any())
        self.weights = space.volumes if self.are_positive else space.mass.main_diagonal()
        self.volumes, self.measure = self.weights, float(self.weights.sum())
        self._totals = layout.assemble(self.weights)
        self._expressions: dict[Any, fem.Expression] = {}

    def sample(self, kind: Derivative, field: np.ndarray) -> np.ndarray:
        return field

    def test(self, kind: Derivative, weighted: np.ndarray) -> np.ndarray:
        return weighted

    def values(self, duals: np.ndarray) -> np.ndarray:
        """The fields that these assembled duals stand for."""
        if self.are_positive:
            return duals / self._totals
        return self._space.solve_mass(self._space.layout.spread(duals))

    def lumped(self, field: np.ndarray) -> np.ndarray:
        """The values at these points that have the same dual as `field`."""
        if self.are_positive:
            return field
        dual = self._space.field_mass.part([0], [0]).apply(field[None])[0]
        return self._space.layout.assemble(dual) / self._totals

    def evaluate(self, expression: Any) -> np.ndarray:
        """A UFL expression. Where it jumps from cell to cell, a node takes the mean."""
        own, layout = self._space.problem.space, self._space.layout
        if expression not in self._expressions:
            given = expression, own.element.interpolation_points, self.mesh.comm
            self._expressions[expression] = self._space.compiler.expression(*given)
        cells = np.arange(owned_cells(self.mesh), dtype=np.int32)
        values = self._expressions[expression].eval(self.mesh, cells).ravel()
        dofs = own.dofmap.list[cells].ravel()

        def total(each: np.ndarray) -> np.ndarray:
            return layout.assemble(np.bincount(dofs, each, layout.size).astype(float))

        counts = total(np.ones(len(dofs)))
        mean = total(values) / counts
        # The second pass makes the mean of equal values exact.
        return mean + total(values - mean[dofs]) / counts

    def first(self, marks: np.ndarray, *tables: np.ndarray) -> tuple[int, str, list[float]] | None:
        """For a message: the first marked row, a marked place, and the tables' values there."""
        layout = self._space.layout
        if not anywhere(layout.comm, marks[:, : layout.owned].any()):
            return None
        rows, dofs = np.nonzero(marks[:, : layout.owned])
        x = self._space.problem.space.tabulate_dof_coordinates()[dofs, : axis_count(self.mesh)]
        found = np.column_stack([rows, x, *(table[rows, dofs] for table in tables)])
        # The lowest place is the same on any number of ranks.
        row, *rest = min(layout.comm.allreduce(found[np.lexsort(found.T[::-1])[:1]].tolist()))
        place = ", ".join(f"{each:.6g}" for each in rest[: x.shape[1]])
        return int(row), f"({place})", rest[x.shape[1] :]
