"""A flow on one of the meshes, and how well that mesh resolves it."""

import numpy as np
from dolfinx import fem

from fem_eop._parallel import lasting_copy
from fem_eop.adapt.coefficients import Coefficients
from fem_eop.adapt.indicator import UNIFORM, Indicator
from fem_eop.adapt.inputs import inputs_of, terms_of
from fem_eop.adapt.sizing import Sizing
from fem_eop.adapt.transfer import own_leaves, transfer
from fem_eop.adapt.unstable import Unstable
from fem_eop.discrete.space.layout import Layout
from fem_eop.flow.components import rows_of
from fem_eop.flow.gradient_flow import GradientFlow
from fem_eop.mesh.refine.bisection import Leaves


class Built:
    """What `build` has made of one mesh. `can_shrink` and errors are of the owned cells."""

    def __init__(self, flow: GradientFlow, leaves: Leaves, sizing: Sizing, accuracy: float) -> None:
        self.flow, self.leaves, self._accuracy = flow, leaves, accuracy
        self.problem = problem = flow._problem
        self.mesh = problem.space.mesh
        self.terms = terms_of(problem)
        self.inputs = inputs_of(problem, self.terms)
        self.indicator = Indicator(problem.space)
        own = own_leaves(problem.space)
        self.can_shrink = sizing.can_shrink(leaves)[own]
        sizes = sizing.forest.sizes_of(leaves)[own]
        spacing = max(sizing.min_size, sizing.least_spacing)
        self.coefficients = Coefficients(problem, self.terms, self.indicator, sizes, spacing)
        self._unstable = Unstable(problem, self.coefficients, sizing.min_size)

    def field_errors(self, rows: np.ndarray, ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over the accuracy, and the unstable cells. The fields are the first of `rows`."""
        errors, count = self.indicator(rows, ranges), len(self.problem.components)
        rows, ranges = rows[:count], ranges[:count]
        if (is_unstable := self._unstable(self.indicator.by_cell(rows), ranges)).any():
            # A seed counts there as it would in a field that is uniform all over.
            errors = np.maximum(errors, is_unstable * self.indicator(rows, UNIFORM * ranges))
        return errors / self._accuracy, is_unstable

    def coefficient_errors(self) -> np.ndarray:
        """Over the accuracy, and made to shrink with the cells as fast as those of the fields."""
        power = self.indicator.degree / (self.coefficients.degree + 1)
        return (self.coefficients.errors() / self._accuracy) ** power

    def whole(self, values: np.ndarray) -> np.ndarray:
        """A value for each leaf, from those of the owned cells."""
        result = np.empty(len(self.leaves.keys))
        pieces = lasting_copy(self.mesh.comm).allgather((own_leaves(self.problem.space), values))
        for leaves, own in pieces:
            result[leaves] = own
        return result

    def functions(self) -> list[fem.Function]:
        """The fields, their μ, and the Functions in equilibrium."""
        problem = self.problem
        others = (each.given for each in problem.symbols.unknowns if not each.is_global)
        return [*problem.fields, *problem.potentials, *others]

    def rows(self, functions: list[fem.Function]) -> np.ndarray:
        """Their present values, with a row for each component."""
        layout = Layout(self.problem.space)
        return layout.share(np.array([row[: layout.owned] for row in rows_of(functions)]))

    def carried_to(self, other: "Built", rows: np.ndarray) -> np.ndarray:
        return transfer(rows, self.problem.space, self.leaves, other.problem.space, other.leaves)
