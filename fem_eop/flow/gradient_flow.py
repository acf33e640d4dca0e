"""The problem that a user states."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

from fem_eop.flow.problem import Problem


class GradientFlow:
    """The flow φ_t = −Mμ, or φ_t = ∇·(M∇μ) if conserved, where μ = δE/δφ.

    The energy is split into a quadratic part and weighted squares, E = e(φ) + Σ w‖Q‖² + constant.
    `print(flow)` shows the split.

    Args:
        energy: A UFL functional of `phi`, `grad(phi)` and `div(grad(phi))`, over `dx` and `ds`.
            Parts of it may be `frozen`.
        phi: The field: a scalar, vector or tensor Function on a continuous Lagrange space, or a
            list of them of one mesh and degree. A stepper advances it in place. With a list,
            `mobility`, `conserved`, `source`, `flux`, `velocity`, `temperature`, `bounds` and
            `irreversible` take one value for all fields, or one for each.
        mobility: A number or a UFL expression, which may depend on the fields. A UFL matrix
            couples a vector's components, or the directions of a conserved scalar. A nested list
            is a symmetric matrix that couples fields.
        conserved: Whether the integral of the field is conserved.
        bcs: `DirichletBC`s for φ or its components; with several fields, one list for each.
        mu_bcs: `DirichletBC`s for μ in a conserved flow, also built on φ's space.
        source: Added to φ_t: an expression of φ's shape, or for a scalar a form whose `ds` terms
            flow in at the boundary. It may hold `rate`.
        flux: A UFL expression j of the shape of ∇φ, which may hold `rate`. Adds −∇·j to φ_t, and
            carries nothing across the boundary.
        temperature: kT, for thermal noise that matches the mobility. Steps must then be fixed.
        velocity: A UFL vector u. Adds ∇·(uφ) beside φ_t if conserved, and u·∇φ otherwise.
        quadrature_degree: Overrides the rule chosen from the cell and the element's degree.
        auxiliaries: Squares given by hand, as `(weight, Q)` or `(weight, Q, measure)`. What they
            leave of the energy is split automatically.
        constraints: A functional of the fields, such as `phi**2 * dx`, keeps the value that it has
            when a stepper starts, or starts afresh. An equation in their values, such as
            `ufl.eq(sum(phases), 1)`, holds at every node, and the start is projected onto it. See
            `multipliers`.
        bounds: A tuple (low, high), between which the field stays at every node. Each is None, a
            number, a Constant, a Function or an expression of position.
        irreversible: Whether the field never falls at any node, as damage never heals.
        weight: A positive UFL expression of position that multiplies every measure.
            `2 * pi * x[0]` makes a 2D mesh axisymmetric, and `4 * pi * x[0] ** 2` a 1D mesh
            spherical. Δφ then means ∇·(w∇φ)/w.
        equilibrium: A Function or a Constant of the energy, or a list of them, for which
            δE/δu = 0 at all times, such as a displacement or an electric potential. The energy
            needs one continuous derivative by them. A Function is scalar or vector, of φ's mesh and
            degree. A stepper solves for them when it is built, from their present values, and then
            advances them in place.
        equilibrium_bcs: Their `DirichletBC`s; with a list, one list for each.
    """

    def __init__(
        self,
        energy: ufl.Form,
        phi: fem.Function | Sequence[fem.Function],
        *,
        mobility: Any = 1,
        conserved: bool | Sequence[bool] = False,
        bcs: Sequence[Any] = (),
        mu_bcs: Sequence[Any] = (),
        source: Any = None,
        flux: Any = None,
        temperature: Any = None,
        velocity: Any = None,
        quadrature_degree: int | None = None,
        auxiliaries: Sequence[tuple] = (),
        constraints: Sequence[Any] = (),
        bounds: Any = None,
        irreversible: bool | Sequence[bool] = False,
        weight: Any = None,
        equilibrium: Any = None,
        equilibrium_bcs: Sequence[Any] = (),
    ) -> None:
        self._energy = energy
        self._problem = Problem(
            energy,
            phi,
            mobility=mobility,
            conserved=conserved,
            bcs=bcs,
            mu_bcs=mu_bcs,
            source=source,
            flux=flux,
            velocity=velocity,
            temperature=temperature,
            degree=quadrature_degree,
            auxiliaries=auxiliaries,
            constraints=constraints,
            bounds=bounds,
            irreversible=irreversible,
            weight=weight,
            in_equilibrium=equilibrium,
            equilibrium_bcs=equilibrium_bcs,
        )
        self._equilibrium = list(equilibrium) if isinstance(equilibrium, list) else equilibrium
        # What `reaction` has built to evaluate the forces.
        self._forces: Any = None

    @property
    def energy(self) -> ufl.Form:
        """The energy, as it was given."""
        return self._energy

    @property
    def phi(self) -> Any:
        """The field, or the list of fields."""
        return self._as_given(self._problem.fields)

    @property
    def mu(self) -> Any:
        """The chemical potential: a Function, or a list of them.

        Each stepper keeps it up to date, from its construction on. CN's lags by half a step.
        """
        return self._as_given(self._problem.potentials)

    @property
    def predicted(self) -> Any:
        """The field or fields, extrapolated to the time that `before_step` is given.

        A solve of your own that reads them keeps the scheme's order, and is under its error
        control. Between steps they are the present fields.
        """
        return self._as_given(self._problem.predicted)

    @property
    def predicted_mu(self) -> Any:
        """The same for μ."""
        return self._as_given(self._problem.predicted_mu)

    @property
    def multipliers(self) -> list[Any]:
        """One λ for each constraint, with μ = δE/δφ − Σ λ δC/δφ. They follow the steps.

        A functional's is a Constant. An equation's is a Function, and its C is left − right.
        """
        return list(self._problem.multipliers)

    @property
    def equilibrium(self) -> Any:
        """The unknowns in equilibrium, as they were given."""
        return self._equilibrium

    @property
    def equilibrium_bcs(self) -> list[Any]:
        """Their conditions; with a list of unknowns, one list for each."""
        lists = [list(each) for each in self._problem.equilibrium_bcs]
        return lists if isinstance(self._equilibrium, list | tuple) or not lists else lists[0]

    def __str__(self) -> str:
        symbols = self._problem.symbols
        show = symbols.show
        lines = ["E = e + Σ w‖Q‖² + constant" + " + P" * bool(self._problem.couplings)]
        for region, part in self._problem.splits.items():
            lines += [f"on {region}:", f"  e: {show(part.quadratic)}"]
            for auxiliary in part.auxiliaries:
                inner = show(auxiliary.inner)
                definition = f"sqrt({inner} + C0)" if auxiliary.is_root else inner
                lines.append(f"  w = {show(auxiliary.weight)}, Q = {definition}")
            offsets = " - Σ w*C0" * any(a.is_root for a in part.auxiliaries)
            lines.append(f"  constant: {show(part.constant)}{offsets}")
            if region in self._problem.couplings:
                lines.append(f"  P: {show(self._problem.couplings[region])}")
        lines += [f"{unknown.label} is in equilibrium" for unknown in symbols.unknowns]
        for name, conserved in zip(symbols.components.names, self._problem.conserved, strict=True):
            lines.append(f"{name} is {'' if conserved else 'not '}conserved")
        return "\n".join(lines)

    def _as_given(self, functions: list[fem.Function]) -> Any:
        return list(functions) if self._problem.several else functions[0]
