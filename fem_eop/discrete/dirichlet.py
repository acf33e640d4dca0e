"""Dirichlet values of the fields, or of their potentials."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from fem_eop._parallel import anywhere
from fem_eop.discrete.layout import Layout


class Dirichlet:
    """One list of conditions for each field.

    Attributes:
        fixed: Which dofs have a value, ghosts included.
        fields: Which fields have a condition on any rank.
    """

    def __init__(self, layout: Layout, conditions: Sequence[Sequence[fem.DirichletBC]]) -> None:
        self._layout, self._conditions = layout, conditions
        self.fields = np.array([bool(given) for given in conditions])
        marks = np.zeros((len(conditions), layout.size))
        for row, given in zip(marks, conditions, strict=True):
            for condition in given:
                dofs = condition.dof_indices()[0]
                if not anywhere(layout.comm, len(dofs)):
                    raise ValueError(
                        "A DirichletBC holds no dof: check the marker that locates its boundary. "
                        "The sides of a periodic axis are no boundary."
                    )
                row[dofs] = 1
        # A rank may have marked a ghost that its owner has not, so all copies have a say.
        self._copies = layout.gather(marks)
        self.fixed = layout.share(self._copies) > 0

    def __bool__(self) -> bool:
        return bool(self.fields.any())

    def values(self) -> np.ndarray:
        """The present values, and 0 at the free dofs."""
        values = np.zeros(self.fixed.shape)
        if not self:
            return values
        for row, given in zip(values, self._conditions, strict=True):
            for condition in given:
                condition.set(row)
        return self._layout.share(self._layout.gather(values) / np.maximum(self._copies, 1))

    def are_met(self, values: np.ndarray, *fields: np.ndarray) -> bool:
        """Whether each of `fields` has the boundary `values`, to rounding."""
        if not self:
            return True
        misfits = np.max([np.abs(field - values) for field in fields], axis=0) * self.fixed
        extremes = np.max([misfits, np.abs(fields[0])], axis=2, initial=0)
        misfit, size = self._layout.max(extremes)
        return bool(np.all(misfit <= 1e-13 * size))
