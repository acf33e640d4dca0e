"""Step 1 as the solvers read it: the terms of `form/step_one.py`, as one table.

With y = θδ and the step s = θτ', for all test functions v:

    (y, v)                           = s(f − Aφ*, v) − s(Ay, v) − s(Gμ, v)
    (y of ω, v)                      = (∇y, ∇v)
    (μ, v) − (∇ν, ∇v), and (ν, v)    = (g, v) + (Ky, v), in the rows of φ and of ω

where K = L + Σ 2wDᵀD and g = e'(φ*) + Σ 2wDᵀq*. So K never meets a second derivative.
"""

from dataclasses import dataclass

import numpy as np

from fem_eop.discrete.auxiliaries import Linearisation, linearise
from fem_eop.discrete.blocks import MU, NU, OMEGA, PHI
from fem_eop.discrete.discretisation import Discretisation
from fem_eop.discrete.operators import Operator
from fem_eop.discrete.space import Space
from fem_eop.discrete.stage import Stage


@dataclass(frozen=True)
class Terms:
    """s, K, g, G, A and f − Aφ*. K and g have the rows of a state, and the others the fields'."""

    step: float
    hessian: Operator
    gradient: np.ndarray
    mobility: Operator
    advection: Operator
    supply: np.ndarray


def terms_of(discretisation: Discretisation, stage: Stage) -> tuple[Terms, Linearisation]:
    """The terms at the user's present data, and the D in them."""
    energy, transport, latest = discretisation.energy, discretisation.transport, stage.latest
    linear = linearise(energy.squares, latest.offsets, stage.u_bar, latest.u, stage.is_stabilised)
    gradient = stage.gradient_star.copy()
    linear.add_gradient(stage.q_star, gradient)
    if linear.stabiliser:
        gradient += linear.stabiliser.apply(stage.u_star - stage.u_bar)
    mobility, advection = transport.operators(stage.u_bar, latest.u)
    supply = transport.supply(stage.u_bar)
    if advection:
        supply = supply - advection.apply(discretisation.space.phi(stage.u_star))
    hessian = energy.operator + linear.hessian
    return Terms(stage.theta * stage.tau, hessian, gradient, mobility, advection, supply), linear


def couplings(space: Space, terms: Terms) -> Operator:
    """C in the system (M − C)x = b, where M is the mass matrix in every row."""
    blocks, state, s = space.blocks, space.state, terms.step
    phi, omega, mu, nu = map(blocks.rows, (PHI, OMEGA, MU, NU))
    return (
        terms.advection.placed(phi, phi, -s)
        + terms.mobility.placed(phi, mu, -s)
        + space.laplacian.placed(omega, phi, 1)
        + terms.hessian.placed(blocks.partners_of(state), blocks.rows_of(state), 1)
        + space.laplacian_transposed.placed(mu, nu, 1)
    )


def load(space: Space, terms: Terms) -> np.ndarray:
    """b, as duals."""
    result = np.zeros((len(space.blocks), space.layout.size))
    result[space.blocks[PHI]] = terms.step * terms.supply
    result[space.blocks.partners_of(space.state)] = terms.gradient
    return result
