"""Dirichlet values of the fields, or of their potentials."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from fem_eop._parallel import anywhere
from fem_eop.discrete.space.layout import Layout


class Dirichlet:
    """One list of conditions for each Function, which has `widths` rows, one a component.

    Each row's values are multiplied by its entry of `factors`.

    Attributes:
        fixed: Which dofs have a value, ghosts included.
        fields: Which rows have a condition on any rank.
    """

    def __init__(
        self,
        layout: Layout,
        conditions: Sequence[Sequence[fem.DirichletBC]],
        widths: Sequence[int],
        factors: np.ndarray | float = 1.0,
    ) -> None:
        self._layout, self._conditions = layout, conditions
        self._widths, self._factors = widths, np.reshape(factors, (-1, 1))
        marks = self._zeros()
        for row, given in zip(marks, conditions, strict=True):
            for condition in given:
                dofs = condition.dof_indices()[0]
                if not anywhere(layout.comm, len(dofs)):
                    raise ValueError(
                        "A DirichletBC holds no dof: check the marker that locates its boundary. "
                        "The sides of a periodic axis are no boundary."
                    )
                row[dofs] = 1
        self.fixed = np.zeros((sum(self._widths), layout.size), bool)
        self.fields = np.zeros(len(self.fixed), bool)
        if not any(conditions):
            return
        # A rank may have marked a ghost that its owner has not, so all copies have a say.
        self._copies = layout.gather(self._rows(marks))
        self.fixed = layout.share(self._copies) > 0
        self.fields = layout.max(self.fixed.any(axis=1)) > 0

    def __bool__(self) -> bool:
        return bool(self.fields.any())

    def values(self) -> np.ndarray:
        """The present values, and 0 at the free dofs."""
        if not self:
            return np.broadcast_to(0.0, self.fixed.shape)
        values = self._zeros()
        for row, given in zip(values, self._conditions, strict=True):
            for condition in given:
                condition.set(row)
        totals = self._layout.gather(self._rows(values))
        return self._layout.share(self._factors * totals / np.maximum(self._copies, 1))

    def are_met(self, values: np.ndarray, *fields: np.ndarray) -> bool:
        """Whether each of `fields` has the boundary `values`, to rounding."""
        if not self:
            return True
        misfits = np.max([np.abs(field - values) for field in fields], axis=0) * self.fixed
        extremes = np.max([misfits, np.abs(fields[0])], axis=2, initial=0)
        misfit, size = self._layout.max(extremes)
        return bool(np.all(misfit <= 1e-13 * size))

    def _zeros(self) -> list[np.ndarray]:
        """Arrays as DOLFINx has them, with the components of a dof side by side."""
        return [np.zeros(width * self._layout.size) for width in self._widths]

    def _rows(self, arrays: list[np.ndarray]) -> np.ndarray:
        pairs = zip(arrays, self._widths, strict=True)
        return np.vstack([array.reshape(-1, width).T for array, width in pairs])
