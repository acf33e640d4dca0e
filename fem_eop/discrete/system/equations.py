"""Step 1 as the solvers read it: the terms of `form/step_one.py`, as one table.

With y = θδ and the step s = θτ', for all test functions v:

    (y, v)                           = s(f − Aφ*, v) − s(Ay + By, v) − s(Gμ, v)
    (y of ω, v)                      = (∇y, ∇v)
    (μ, v) − (∇ν, ∇v), and (ν, v)    = (g, v) + (Ky, v), in the rows of φ and of ω

where K = L + Σ 2wDᵀD and g = e'(φ*) + Σ 2wDᵀq* − Σ λC'. So K never meets a second derivative.
A coupling P adds P″(φ̄) to K, and its linearisation at φ̄ to g. In the rows of the unknowns in
equilibrium the left-hand side is 0: `solvers/coupled.py` solves those.

Bounds and constraints at the nodes add a reaction: see `reactions.py`.

B = −J − R/s is the feedback of sources and fluxes, which depend on the fields through J and on
their rates through R. Their f is linearised at φ̄, as is the part of P' that is frozen.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_eop.discrete.discretisation import Discretisation
from fem_eop.discrete.energy.auxiliaries import Linearisation, linearise
from fem_eop.discrete.space.blocks import MU, NU, OMEGA, PHI
from fem_eop.discrete.space.operators import Operator
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.stage import Stage


@dataclass(frozen=True)
class Terms:
    """s, K, g, G, A, f − Aφ* and B. K and g have the rows of a state, and the others the fields'.

    K is the symmetric `hessian` plus `response`, the derivative of P' by the frozen fields.
    """

    step: float
    hessian: Operator
    gradient: np.ndarray
    mobility: Operator
    advection: Operator
    supply: np.ndarray
    by_fields: Operator = field(default_factory=Operator)
    by_rates: Operator = field(default_factory=Operator)
    response: Operator = field(default_factory=Operator)

    @cached_property
    def stiffness(self) -> Operator:
        """K."""
        return self.hessian + self.response

    @cached_property
    def feedback(self) -> Operator:
        """B, from `by_fields`, which is −J, and `by_rates`, which is −R."""
        return self.by_fields + self.by_rates.scaled(1 / self.step)

    @cached_property
    def outflow(self) -> Operator:
        """A + B."""
        return self.advection + self.feedback


class Border(NamedTuple):
    """Global unknowns x that add −Σ x·`duals` to g, so that (`rows`, y) = `targets`."""

    duals: np.ndarray
    rows: np.ndarray
    targets: np.ndarray


def terms_of(
    discretisation: Discretisation, stage: Stage
) -> tuple[Terms, Linearisation, np.ndarray]:
    """The terms at the user's present data, with the D and the C' in them."""
    energy, transport, latest = discretisation.energy, discretisation.transport, stage.latest
    linear = linearise(energy.squares, latest.offsets, stage.u_bar, latest.u, stage.is_stabilised)
    hessian, stabiliser = energy.operator + linear.hessian, linear.stabiliser
    gradient = stage.gradient_star.copy()
    linear.add_gradient(stage.q_star, gradient)

    constraints, multipliers = discretisation.constraints, stage.multipliers.values
    duals = constraints.gradients(stage.u_bar, latest.u)
    if constraints:
        gradient -= np.tensordot(multipliers, duals, 1)
    if constraints and stage.is_stabilised:
        curvature = constraints.hessian(multipliers, stage.u_bar, latest.u)
        hessian, stabiliser = hessian + curvature, stabiliser + curvature
    if (admissible := discretisation.admissible) and stage.is_stabilised:
        curvature = admissible.hessian(stage.nodal_multipliers, stage.u_bar)
        hessian, stabiliser = hessian + curvature, stabiliser + curvature
    if not energy.coupling.is_quadratic:
        curvature = energy.nonlinear_hessian(stage.u_bar, latest.u)
        hessian, stabiliser = hessian + curvature, stabiliser + curvature
        energy.coupling.add_gradient(stage.u_bar, latest.u, gradient, {})
    response = energy.coupling.response(stage.u_bar, latest.u)
    if stabiliser := stabiliser + response:
        stabiliser.add_applied(stage.u_star - stage.u_bar, gradient)

    mobility, advection = transport.operators(stage.u_bar, latest.u)
    step, phi = stage.theta * stage.tau, discretisation.space.phi
    supply = transport.supply(stage.u_bar, latest.u)
    by_fields, by_rates = transport.feedback.operators(stage)
    if advection:
        supply = supply - advection.apply(phi(stage.u_star))
    if by_fields:
        supply = supply - by_fields.apply(phi(stage.u_star - stage.u_bar))
    if stage.noise is not None:
        supply = supply + stage.noise
    terms = Terms(
        step, hessian, gradient, mobility, advection, supply, by_fields, by_rates, response
    )
    return terms, replace(linear, stabiliser=Operator()), duals


def border_of(
    discretisation: Discretisation, stage: Stage, duals: np.ndarray, rows: np.ndarray
) -> Border:
    """The changes of λ, from C(ũ) + (C'(ū), uⁿ⁺¹ − ũ) = C₀. `rows` is C' at the step's end.

    Each step aims at C₀ itself, so that errors do not add up. For BDF ũ is ū. For CN it is uⁿ,
    which makes the midpoint rule.
    """
    constraints, layout = discretisation.constraints, discretisation.space.layout
    if not constraints:
        return Border(duals, rows, np.zeros(0))
    known = stage.u_bar if stage.theta == 1 else stage.u_star
    reached = constraints.values(known) + layout.sum(np.tensordot(rows, stage.u_star - known, 2))
    return Border(duals, rows, stage.theta * (stage.multipliers.targets - reached))


def couplings(space: Space, terms: Terms) -> Operator:
    """C in the system (M − C)x = b, where M is the mass matrix in every row."""
    blocks, state, s = space.blocks, space.moving, terms.step
    moving = space.state.rows_of(state)
    phi, omega, mu, nu = map(blocks.rows, (PHI, OMEGA, MU, NU))
    return (
        terms.outflow.placed(phi, phi, -s)
        + terms.mobility.placed(phi, mu, -s)
        + space.laplacian.placed(omega, phi, 1)
        + terms.stiffness.part(moving, moving).placed(
            blocks.partners_of(state), blocks.rows_of(state), 1
        )
        + space.laplacian_transposed.placed(mu, nu, 1)
    )


def load(space: Space, terms: Terms) -> np.ndarray:
    """b, as duals."""
    result = np.zeros((len(space.blocks), space.layout.size))
    np.multiply(terms.step, terms.supply, out=result[space.blocks[PHI]])
    moving = space.state.rows_of(space.moving)
    for row, source in zip(space.blocks.partners_of(space.moving), moving, strict=True):
        result[row] = terms.gradient[source]
    return result
