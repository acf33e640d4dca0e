"""The force of a grip."""

from typing import Any

import numpy as np
from dolfinx import fem

from fem_eop.adapt.flow import AdaptiveFlow
from fem_eop.discrete.energy.coupling import Coupling
from fem_eop.discrete.space.assembly import Compiler
from fem_eop.discrete.space.dirichlet import Dirichlet
from fem_eop.discrete.space.functions import read
from fem_eop.discrete.space.space import Space
from fem_eop.flow.gradient_flow import GradientFlow
from fem_eop.mesh._cpp import held_components
from fem_eop.petsc.options import Options


def reaction(flow: GradientFlow | AdaptiveFlow, bc: fem.DirichletBC) -> Any:
    """The total force that one of `equilibrium_bcs` exerts on the body, or its charge or current.

    It is δE/δu at the flow's present values, summed over the condition's dofs, with the flow's
    `weight`. A dof that two conditions share counts in both. Collective.

    Args:
        flow: The flow, after a stepper has solved for its unknowns in equilibrium.
        bc: One of `flow.equilibrium_bcs`. On an `AdaptiveFlow`, read those anew after each step.

    Returns:
        A number for a scalar or one component, and otherwise a vector. All ranks get the same.
    """
    present = flow._present.flow if isinstance(flow, AdaptiveFlow) else flow
    if not isinstance(present, GradientFlow):
        raise TypeError(f"flow must be a GradientFlow, not {type(flow).__name__}.")
    problem = present._problem
    pairs = zip(problem.symbols.unknowns, problem.equilibrium_bcs, strict=True)
    unknown = next((x for x, own in pairs if any(bc is each for each in own)), None)
    if unknown is None:
        raise ValueError(
            "bc is none of the flow's present equilibrium_bcs: take it from flow.equilibrium_bcs."
        )
    if present._forces is None:
        space = Space(problem, Compiler({}, {}), Options(None, None))
        present._forces = space, Coupling(space)
    space, coupling = present._forces
    cache: dict = {}
    for function in coupling.slopes:
        function.read(cache)
    forces, width = coupling.forces(read(space))[unknown.rows], len(unknown.rows)
    space.destroy()
    totals = space.layout.sum((forces * Dirichlet(space.layout, [[bc]], [width]).fixed).sum(axis=1))
    held = held_components(bc, width)
    return (
        np.array(totals)
        if unknown.given.ufl_shape and len(held) == width > 1
        else float(totals[held[0]])
    )
