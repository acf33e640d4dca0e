"""Checks a flow's arguments, and translates them for the discretisation."""

import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_eop._arguments import is_list, per_field
from fem_eop.algebra.graph import ZERO, Node
from fem_eop.flow import checks, driving, equilibrium, nodal
from fem_eop.flow.derivative import MINUS_LAPLACIAN
from fem_eop.flow.limits import check_size, shallow_enough
from fem_eop.flow.mobility import mobility_blocks
from fem_eop.flow.quadrature import best_region, energy_integrands, fitted
from fem_eop.flow.regions import Region, integrands
from fem_eop.flow.rules import quadrature_elements
from fem_eop.flow.split import Auxiliary, Split, split
from fem_eop.flow.symbols import FROZEN, Symbols, jets
from fem_eop.flow.translation import translate
from fem_eop.mesh._cpp import held_components

_EARLIER: ContextVar[dict] = ContextVar("splits")


@contextmanager
def splits_of(problem: "Problem | None") -> Iterator[None]:
    """Flows that are stated meanwhile take this one's split for the same density."""
    token = _EARLIER.set(problem._split_of if problem else {})
    try:
        yield
    finally:
        _EARLIER.reset(token)


class Problem:
    """A flow's checked and translated arguments, with one list entry for each of `components`.

    Attributes:
        fields: The user's Functions. `potentials`, `predicted` and `bcs` have an entry for each.
        space: That of one component.
        mass_names: Those of a record's masses, or None if it has a single number.
        couplings: By region, the terms with an unknown in equilibrium or a frozen part. `splits`
            has the rest.
        constraints: Those that are integrals, and `equations` those that hold at every node, each
            by its number among the user's.
        tied: The groups of components that the `equations` tie together.
        sources: The integrals of each while all rates are 0, and `rate_sources` those with a rate.
    """

    @shallow_enough()
    def __init__(
        self,
        energy: ufl.Form,
        phi: Any,
        *,
        mobility: Any,
        conserved: Any,
        bcs: Any,
        mu_bcs: Any,
        source: Any,
        flux: Any,
        velocity: Any,
        temperature: Any,
        degree: Any,
        auxiliaries: Sequence[tuple],
        constraints: Sequence[Any],
        bounds: Any,
        irreversible: Any,
        weight: Any,
        in_equilibrium: Any,
        equilibrium_bcs: Any,
    ) -> None:
        self.fields = fields = checks.checked_fields(phi)
        self.several = several = is_list(phi)
        self.space = checks.scalar_space(fields)
        check_size(energy, sum(field.function_space.dofmap.bs for field in fields))
        checks.check_energy(energy, fields)
        if degree is not None and not (isinstance(degree, numbers.Integral) and int(degree) > 0):
            raise ValueError(f"quadrature_degree must be a positive integer, not {degree!r}.")
        self.degree = None if degree is None else int(degree)
        unknowns = equilibrium.checked_unknowns(in_equilibrium, fields, self.space)
        self.equilibrium_bcs = equilibrium.checked_conditions(
            equilibrium_bcs, unknowns, isinstance(in_equilibrium, list | tuple)
        )
        self.symbols = Symbols(self.space.mesh, fields, unknowns)
        self.varied, self.components = self.symbols.varied, self.symbols.components
        self.mass_names = self.components.names if several or fields[0].ufl_shape else None
        checks.check_frozen(energy, self.varied)
        self.weight = None if weight is None else checks.checked_weight(weight, self.varied)
        # The rule that is left if the energy's own is too coarse for the mass matrix.
        self.own_region = Region()
        if self.weight is not None:
            # Gauss-Lobatto points lie on the axis, where their nodes would have no mass.
            self.own_region = Region(degree=2 * self.space.ufl_element().degree + 1)
            found = quadrature_elements(*(each.integrand() for each in energy.integrals()))
            self.degree = self.degree or (found and found[0][1].degree) or self.own_region.degree
        densities = self._densities(energy_integrands(energy, self.degree, fields, self.space))
        apart = {r: equilibrium.separated(d, self.symbols) for r, d in densities.items()}
        self.couplings = {r: terms for r, (_, terms) in apart.items() if terms is not ZERO}
        equilibrium.check_present(list(self.couplings.values()), self.symbols)
        self.splits = self._split({r: rest for r, (rest, _) in apart.items()}, auxiliaries)
        self._take_constraints(constraints)

        self.conserved = self._flags("conserved", conserved)
        self.bounds = nodal.checked_bounds(bounds, self.symbols, several)
        self.irreversible = self._flags("irreversible", irreversible)
        if np.logical_and(self.conserved, self.irreversible).any():
            raise ValueError(
                "A field cannot be both conserved and irreversible: what one place gains, another "
                "must lose. Give irreversible for each field, as in [True, False]."
            )
        has_bounds = any(x is not None for pair in self.bounds for x in pair)
        self.is_bounded = has_bounds or any(self.irreversible)
        self.is_held = self.is_bounded or bool(self.equations)
        self.mobility = mobility_blocks(mobility, self.conserved, self.symbols, several)
        sources = [
            driving.checked_source(each, self.symbols, self.degree)
            for each in self._by_component("source", source)
        ]
        self.sources: list[list[driving.Source]] = [at_rest for at_rest, _ in sources]
        self.rate_sources = [with_rates for _, with_rates in sources]
        self.fluxes = [
            driving.checked_flux(each, self.symbols) for each in self._by_component("flux", flux)
        ]
        self.velocities = self._each("velocity", velocity, driving.checked_velocity)
        self.temperatures = self._each("temperature", temperature, driving.checked_temperature)
        self.is_noisy = any(kT is not ZERO for kT in self.temperatures)
        self.has_frozen = any(x.value.kind is FROZEN for x in jets(self.couplings.values()))
        self.bcs = checks.checked_conditions("bcs", bcs, fields, several)
        self.mu_bcs = checks.checked_conditions("mu_bcs", mu_bcs, fields, several)
        has_reservoir = self._are_held(self.mu_bcs)
        if np.any(has_reservoir & ~np.array(self.conserved)):
            raise ValueError(
                "mu_bcs are not supported for a field that is not conserved, since its μ has no "
                "boundary condition: use bcs, or set conserved=True."
            )
        # Conserved, and with no reservoir.
        self.is_closed = np.array(self.conserved) & ~has_reservoir
        self.has_dirichlet = self._are_held(self.bcs) | has_reservoir
        self.potentials = _named_after(fields, "mu")
        if not several:
            self.potentials[0].name = "mu"
        self.predicted = _named_after(fields, "predicted")
        self.predicted_mu = _named_after(self.potentials, "predicted")
        for predicted, field in zip(self.predicted, fields, strict=True):
            predicted.x.array[:] = field.x.array

        # The fields whose Laplacian occurs, and which so need ω.
        parts = [formula for split in self.splits.values() for formula in split.formulas]
        parts += self.couplings.values()
        parts += [density for each in self.constraints.values() for density in each.values()]
        parts += [formula for block in self.mobility for formula in block.formulas]
        parts += [component for vector in self.velocities for component in vector or ()]
        parts += self.temperatures
        self.with_laplacian = sorted(
            {x.value.field for x in jets(parts) if x.value.derivative is MINUS_LAPLACIAN}
        )

    def per_row(self, name: str, given: Any) -> list[Any]:
        """An argument with one value for all fields or one for each, for each component."""
        return self.components.each(per_field(name, given, len(self.fields), self.several))

    def _flags(self, name: str, given: Any) -> list[bool]:
        flags = self.per_row(name, given)
        if not all(isinstance(flag, bool | np.bool_) for flag in flags):
            raise TypeError(f"{name} must be True or False, not {given!r}.")
        return flags

    def _each(self, name: str, given: Any, check: Callable[[Any, Symbols], Any]) -> list[Any]:
        return [check(entry, self.symbols) for entry in self.per_row(name, given)]

    def _by_component(self, name: str, given: Any) -> list[Any]:
        pairs = zip(
            per_field(name, given, len(self.fields), self.several), self.fields, strict=True
        )
        return [x for pair in pairs for x in driving.by_component(name, *pair, self.symbols)]

    def _are_held(self, conditions: list[list[fem.DirichletBC]]) -> np.ndarray:
        """For each component, whether one of its field's `conditions` holds it."""
        held = np.zeros(len(self.components), bool)
        for own, start, width in zip(
            conditions, self.components.starts, self.components.widths, strict=True
        ):
            for condition in own:
                held[start:][held_components(condition, width)] = True
        return held

    def _densities(self, parts: Iterable[tuple[Region, Any]]) -> dict[Region, Node]:
        densities: dict[Region, Node] = {}
        for region, integrand in parts:
            densities[region] = densities.get(region, ZERO) + translate(integrand, self.symbols)
        return densities

    def _take_constraints(self, given: Any) -> None:
        if not is_list(given) or any(isinstance(each, bool) for each in given):
            raise TypeError(
                "constraints must be a list of UFL forms and equations, as in "
                "[phi**2 * dx, ufl.eq(a + b, 1)]."
            )
        self.constraints: dict[int, dict[Region, Node]] = {}
        self.equations: dict[int, Node] = {}
        self.multipliers: list[Any] = []
        for index, each in enumerate(given):
            name = f"constraints[{index}]"
            if isinstance(each, ufl.classes.Condition):
                self.equations[index] = nodal.checked_equation(name, each, self.symbols)
                formulas = [self.equations[index]]
                self.multipliers.append(fem.Function(self.space, name=f"multiplier_{index}"))
            elif isinstance(each, ufl.classes.Expr):
                raise TypeError(
                    f"{name} must be a UFL form or an equation. Multiply it by ufl.dx to keep its "
                    "integral, or write ufl.eq(left, right) for what holds at every node."
                )
            else:
                checks.check_form(name, each, self.fields)
                parts = integrands(name, each, self.degree)
                densities = self._densities((fitted(name, r, self.space, f), f) for r, f in parts)
                self.constraints[index], formulas = densities, list(densities.values())
                self.multipliers.append(fem.Constant(self.space.mesh, 0.0))
            self._refuse_equilibrium(name, *formulas)
            if not jets(formulas):
                raise ValueError(
                    f"{name} does not depend on phi: write it in the flow's own Functions."
                )
        self.tied = nodal.tied_rows(list(self.equations.values()))

    def _refuse_equilibrium(self, name: str, *formulas: Node) -> None:
        for unknown in self.symbols.in_equilibrium(formulas):
            raise ValueError(
                f"{name} depends on {unknown.label!r}, which is in equilibrium. That is not "
                "supported: write it in the fields alone."
            )

    def _split(self, densities: dict, auxiliaries: Sequence[tuple]) -> dict[Region, Split]:
        given: dict[Region, list[Auxiliary]] = {region: [] for region in densities}
        if not is_list(auxiliaries) or not all(
            is_list(a) and len(a) in (2, 3) for a in auxiliaries
        ):
            raise TypeError("auxiliaries must be a list of (weight, Q) or (weight, Q, measure).")
        for entry in auxiliaries:
            weight, inner = (
                translate(checks.checked_expression("An auxiliary", e, self.fields), self.symbols)
                for e in entry[:2]
            )
            self._refuse_equilibrium("An auxiliary", weight, inner)
            if weight.variables:
                raise ValueError("An auxiliary's weight must not depend on phi: move that into Q.")
            measure = entry[2] if len(entry) == 3 else ufl.dx
            # The measure may leave out the degree of the energy's region.
            form = ufl.inner(self.fields[0], self.fields[0]) * measure
            for wanted, _ in integrands("An auxiliary", form, self.degree):
                if (region := best_region(wanted, densities, self.space, *entry[:2])) is None:
                    raise ValueError(
                        f"An auxiliary is on {wanted}, but the energy has no such term: "
                        "give its measure as the third entry, (weight, Q, measure)."
                    )
                given[region].append(Auxiliary(weight, inner))
        keys = {r: (d, *((a.weight, a.inner) for a in given[r])) for r, d in densities.items()}
        self._split_of: dict[tuple, Split] = {
            key: _EARLIER.get({}).get(key) or split(densities[r], self.symbols, given[r])
            for r, key in keys.items()
        }
        return {region: self._split_of[key] for region, key in keys.items()}


def _named_after(functions: list[fem.Function], prefix: str) -> list[fem.Function]:
    return [fem.Function(f.function_space, name=f"{prefix}_{f.name}") for f in functions]
