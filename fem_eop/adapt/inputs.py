"""The Functions that `build` makes for coefficients, and the user's later changes to them."""

from itertools import chain
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem

from fem_eop._parallel import anywhere
from fem_eop.adapt.terms import Term
from fem_eop.adapt.transfer import transfer
from fem_eop.discrete.space.layout import Layout
from fem_eop.flow.problem import Problem
from fem_eop.io.elements import owned_cells
from fem_eop.mesh._cpp import space_of_values
from fem_eop.mesh.refine.bisection import Leaves


class Input(NamedTuple):
    """One such Function, and its values as `build` left them. A DirichletBC's is not in UFL."""

    label: str
    function: Any
    space: fem.FunctionSpace
    as_built: np.ndarray

    @property
    def array(self) -> np.ndarray:
        return self.function.x.array

    @property
    def has_changed(self) -> bool:
        """On any rank."""
        is_same = np.array_equal(self.array, self.as_built, equal_nan=True)
        return anywhere(self.space.mesh.comm, not is_same)

    @property
    def can_be_carried(self) -> bool:
        return self.space.ufl_element().element_family == basix.ElementFamily.P

    def means(self) -> np.ndarray:
        """By component and owned cell. Other elements' signs depend on how cells are numbered."""
        values = self.array if self.can_be_carried else np.abs(self.array)
        dofs = self.space.dofmap.list[: owned_cells(self.space.mesh)]
        return values.reshape(-1, self.space.dofmap.bs)[dofs].mean(axis=1).T


def inputs_of(problem: Problem, terms: list[Term]) -> list[Input]:
    """In the order in which they were made, and then the boundary values."""

    def noted(name: str, given: Any, space: fem.FunctionSpace) -> Input:
        label = f"the Function {given.name!r} of the {name}"
        return Input(label, given, space, given.x.array.copy())

    found = {f.count(): (term.name, f) for term in terms for f in term.functions}
    inputs = [noted(name, f, f.function_space) for _, (name, f) in sorted(found.items())]
    for bc in chain(*problem.bcs, *problem.mu_bcs, *problem.equilibrium_bcs):
        if hasattr(bc.g, "x"):
            inputs.append(noted("boundary values", bc.g, space_of_values(bc, problem.space)))
    return inputs


def carry(old: Input, old_leaves: Leaves, new: Input, new_leaves: Leaves) -> None:
    """Give `new` the values that the user has put into `old`, unless `build` has followed them."""
    if not (old.can_be_carried and old.has_changed):
        return
    width, layout = old.space.dofmap.bs, Layout(old.space)
    rows = np.hstack([x.reshape(-1, width)[: layout.owned] for x in (old.array, old.as_built)]).T
    moved = transfer(layout.share(rows), old.space, old_leaves, new.space, new_leaves)
    now, before = np.split(moved, 2)
    layout, built = Layout(new.space), new.array.reshape(-1, width).T
    to_now, to_before = layout.sum([abs(x - built)[:, : layout.owned].sum() for x in (now, before)])
    if not to_now < to_before:
        built[:] = now
