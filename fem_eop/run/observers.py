"""The user's own quantities: numbers for the history, and fields for the frames."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_eop._parallel import anywhere, lasting_copy, together
from fem_eop.adapt.flow import AdaptiveFlow
from fem_eop.discrete.space.assembly import Compiler
from fem_eop.discrete.space.measures import entities
from fem_eop.flow import checks
from fem_eop.flow.gradient_flow import GradientFlow
from fem_eop.flow.markers import frozen
from fem_eop.flow.operands import check_assembled
from fem_eop.flow.problem import Problem
from fem_eop.flow.regions import Region
from fem_eop.io.grid import Grid
from fem_eop.io.items import Item
from fem_eop.io.results import series, table
from fem_eop.run.history import Record, column_names, with_observed

# Ranks agree on a number if it differs by no more than a reduction's rounding.
_ROUNDING = 1e-12


class ObserverError(RuntimeError):
    """An item of `observe` or `fields` has failed. The step itself is kept."""


class Observers:
    """The items of `observe` and `fields`. Functions are first called when they are needed."""

    def __init__(
        self, flow: GradientFlow | AdaptiveFlow, observe: Any, fields: Any, compiler: Compiler
    ) -> None:
        self._flow, self._compiler = flow, compiler
        own = {"nodes": _nodes} if isinstance(flow, AdaptiveFlow) else {}
        taken = [*column_names(None), *column_names(self.problem.mass_names), *own]
        self._numbers = own | _checked("observe", observe, taken)
        self._fields = _checked("fields", fields, own_fields(self.problem))
        for name, item in (*self._numbers.items(), *self._fields.items()):
            if own and not _is_function(item):
                raise TypeError(
                    f"The item {name!r} is tied to one mesh. With an AdaptiveFlow, give a function "
                    "of the flow that returns it, as in lambda flow: flow.phi * ufl.dx."
                )
        self.names = list(self._numbers)
        self._failure: ObserverError | None = None
        if len(set(table.headings(self.names))) < len(self.names):
            raise ValueError("Two names in observe differ only by a first apostrophe: rename one.")
        self._compiled: dict[str, tuple[ufl.Form, list[fem.Form]]] = {}
        for name, item in self._numbers.items():
            if not _is_function(item):
                self._forms(name, item)
        for name, item in self._fields.items():
            if not _is_function(item):
                Item(f"fields[{name!r}]", item, self._mesh)

    @property
    def problem(self) -> Problem:
        """That on the present mesh."""
        return self._flow._problem

    @property
    def _mesh(self) -> Any:
        return self.problem.space.mesh

    def added_to(self, record: Record) -> Record:
        """`record` with the present values. One that fails is NaN: see `raise_failure`."""
        values = {}
        for name, item in self._numbers.items():
            try:
                values[name] = self._number(name, self._called(item))
            except Exception as error:
                values[name] = np.nan
                self._note(f"observe[{name!r}]", record.t, error, "NaN in its place")
        return with_observed(record, values) if values else record

    def fields(self, t: float, grid: Grid | None = None) -> dict[str, Any]:
        """The present items, or their values on a frame's grid, without those that fail."""
        values = {}
        for name, item in self._fields.items():
            label = f"fields[{name!r}]"
            try:
                found = Item(label, self._called(item), self._mesh)
                values[name] = grid.values(found) if grid else found
            except Exception as error:
                self._note(label, t, error, "a frame that lacks it")
        return values

    def raise_failure(self) -> None:
        """Raise the first failure since the last call. It waits, so that no step is lost."""
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    def _note(self, label: str, t: float, error: Exception, kept: str) -> None:
        if self._failure is None:
            self._failure = ObserverError(
                f"{label} failed at t = {t:g}, with {type(error).__name__}: {error}\n"
                f"The state at that time is kept, with {kept}. Mend the item, and go on or resume."
            )
            self._failure.__cause__ = error

    def _called(self, item: Any) -> Any:
        if not _is_function(item):
            return item
        # It may communicate, but only an error that all ranks get past can be shared.
        with together(self._mesh.comm):
            return item(self._flow)

    def _number(self, name: str, item: Any) -> float:
        comm = lasting_copy(self._mesh.comm)
        if isinstance(item, np.ndarray) and item.size == 1:
            item = item.item()
        is_number = isinstance(item, numbers.Real | np.bool_)
        given = comm.allgather(float(item) if is_number else type(item).__name__)
        if not any(isinstance(each, float) for each in given) and len(set(given)) == 1:
            return float(comm.allreduce(sum(map(fem.assemble_scalar, self._forms(name, item)))))
        if any(isinstance(each, str) for each in given) or not np.allclose(
            given, given[0], rtol=_ROUNDING, atol=0, equal_nan=True
        ):
            raise ValueError(
                f"The ranks got different values, {given[:4]}: reduce over mesh.comm, or return a "
                "UFL form."
            )
        return given[0]

    def _forms(self, name: str, form: Any) -> list[fem.Form]:
        """One for each integral, as DOLFINx allows a form only one set of tags."""
        label, weight = f"observe[{name!r}]", self.problem.weight
        if not isinstance(form, ufl.Form):
            hint = " Multiply it by ufl.dx." * isinstance(form, ufl.classes.Expr)
            hint += " Leave out fem.form." * isinstance(form, fem.Form)
            raise TypeError(
                f"{label} must be a UFL form, or a function of the flow that returns a form or one "
                f"real number, not {type(form).__name__}.{hint}"
            )
        if isinstance(self._flow, AdaptiveFlow) and any(
            map(self._flow._has_left, form.ufl_domains())
        ):
            raise ValueError(f"{label} is on an earlier mesh: use flow.phi, not a kept field.")
        if name not in self._compiled or not form.equals(self._compiled[name][0]):
            checks.check_form(label, form, self.problem.fields, allows=frozen)
            check_assembled(label, form)
            integrals = form.integrals()
            for integral in integrals:
                _check_tags(label, integral, self._mesh)
            if weight is not None:
                integrals = [_weighted(integral, weight) for integral in integrals]
            self._compiled[name] = form, [self._compiler.form(ufl.Form([i])) for i in integrals]
        return self._compiled[name][1]


def own_fields(problem: Problem) -> dict[str, fem.Function]:
    """The fields, their μ, and the Functions in equilibrium, by their names in the frames."""
    labels = list(problem.components.labels)
    others = [each.given for each in problem.symbols.unknowns if not each.is_global]
    potentials = [f"mu_{name}" for name in labels] if problem.several else ["mu"]
    for label in (*potentials, *(function.name for function in others)):
        while label in labels:
            label += "_"
        labels.append(label)
    return dict(zip(labels, [*problem.fields, *problem.potentials, *others], strict=True))


def _nodes(flow: AdaptiveFlow) -> int:
    return flow._problem.space.dofmap.index_map.size_global


def _check_tags(label: str, integral: ufl.Integral, mesh: Any) -> None:
    """DOLFINx takes an integral over tags that are missing as 0."""
    ids, tags = integral.subdomain_id(), integral.subdomain_data()
    if ids in ("everywhere", "otherwise") or isinstance(tags, list):
        return
    dimension = mesh.topology.dim - (integral.integral_type() != "cell")
    for tag in ids if isinstance(ids, tuple) else (ids,):
        if getattr(tags, "dim", None) != dimension or not anywhere(mesh.comm, len(tags.find(tag))):
            raise ValueError(
                f"{label} integrates over the tag {tag}, which its measure lacks: give the measure "
                f"MeshTags of dimension {dimension} with that tag, as its subdomain_data."
            )
        if integral.integral_type() == "exterior_facet":
            entities(mesh, Region(on_boundary=True, tag=tag, tags=tags))


def _weighted(integral: ufl.Integral, weight: Any) -> ufl.Integral:
    is_interior = integral.integral_type() == "interior_facet"
    return integral.reconstruct(integral.integrand() * (ufl.avg(weight) if is_interior else weight))


def _is_function(item: Any) -> bool:
    """UFL's objects can be called too."""
    return callable(item) and not isinstance(item, ufl.Form | ufl.classes.Expr)


def _checked(argument: str, given: Any, taken: Iterable[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f"{argument} must be a dict of names and items, not {type(given).__name__}."
        )
    for name in given or {}:
        series.check_name(name, f"An item of {argument}")
        if name in taken:
            raise ValueError(
                f"{argument} has the name {name!r}, which the stepper uses itself, as it does "
                f"{', '.join(sorted(set(taken) - {name}))}. Choose another."
            )
    return dict(given or {})
