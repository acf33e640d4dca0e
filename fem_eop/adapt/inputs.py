"""The user's data in a flow that `build` has made, and their later changes to its Functions."""

from itertools import chain
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

from fem_eop._parallel import anywhere
from fem_eop.adapt.transfer import transfer
from fem_eop.algebra.graph import Node, walk
from fem_eop.discrete.space.layout import Layout
from fem_eop.flow.problem import Problem
from fem_eop.flow.regions import Region
from fem_eop.flow.translation import translate
from fem_eop.mesh._cpp import space_of_values
from fem_eop.mesh.cells import owned_cells
from fem_eop.mesh.refine.bisection import Leaves


class Term(NamedTuple):
    """A formula of the flow, with the user's data in it that no stepper writes to.

    Attributes:
        name: Its part of the flow, and `owner` the number of its field, block or constraint.
    """

    name: str
    owner: int
    region: Region
    formula: Node
    functions: list[fem.Function]
    constants: list[fem.Constant]


def terms_of(problem: Problem) -> list[Term]:
    """In the same order on every mesh."""
    symbols, varied = problem.symbols, set(problem.varied)

    def everywhere(formulas: list[Node] | None) -> list[tuple[Region, Node]]:
        return [(Region(), formula) for formula in formulas or ()]

    densities = {region: split.density for region, split in problem.splits.items()}
    sources = zip(problem.sources, problem.rate_sources, strict=True)
    found: dict[str, list[Any]] = {
        "energy": [densities.items(), problem.couplings.items()],
        "mobility": [everywhere(block.formulas) for block in problem.mobility],
        "source": [rates + [(x.region, x.formula) for x in rest] for rest, rates in sources],
        "flux": list(map(everywhere, problem.fluxes)),
        "velocity": list(map(everywhere, problem.velocities)),
        "constraints": [each.items() for each in problem.constraints.values()]
        + [everywhere([equation]) for equation in problem.equations.values()],
        "bounds": [everywhere(None if x is None else [x]) for pair in problem.bounds for x in pair],
    }
    if problem.weight is not None:
        found["weight"] = [everywhere([translate(problem.weight, symbols)])]
    terms = []
    for name, owners in found.items():
        for owner, parts in enumerate(owners):
            for region, formula in parts:
                data = [symbols.data[x] for x in walk([formula]) if x in symbols.data]
                functions = [f for x in data for f in extract_coefficients(x) if f not in varied]
                constants = [c for x in data for c in extract_constants(x) if c not in varied]
                terms.append(Term(name, owner, region, formula, functions, constants))
    return terms


class Input(NamedTuple):
    """A Function of the user's, and its values as built. A DirichletBC's is not in UFL."""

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
