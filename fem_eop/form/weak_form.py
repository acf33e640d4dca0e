"""The weak form of one step, on a mixed space, as DOLFINx's `LinearProblem` takes it."""

from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fem_eop.discrete.blocks import MU, PHI, WEAK_FORM
from fem_eop.discrete.discretisation import Discretisation
from fem_eop.discrete.stage import Stage
from fem_eop.discrete.system import undetermined
from fem_eop.flow.limits import shallow_enough
from fem_eop.form.given import Given, Parts
from fem_eop.form.step_one import step_one


class WeakForm(NamedTuple):
    """The problem a = L under `bcs`."""

    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]


class Statement:
    """Copies the user's present data. `finish` reads the values for φ, which may be later ones."""

    @shallow_enough()
    def __init__(
        self, discretisation: Discretisation, stage: Stage, multipliers: np.ndarray
    ) -> None:
        self._discretisation, space = discretisation, discretisation.space
        self._blocks = space.blocks.reordered(WEAK_FORM)
        element = basix.ufl.mixed_element([space.problem.space.ufl_element()] * len(self._blocks))
        self._mixed = fem.functionspace(space.problem.space.mesh, element)
        unknown, test = fem.Function(self._mixed), ufl.TestFunction(self._mixed)
        parts = (
            Parts(space, dict(zip(self._blocks, each, strict=True))) for each in (unknown, test)
        )
        residual = expand_derivatives(step_one(Given(discretisation, stage, multipliers), *parts))
        slope = expand_derivatives(ufl.derivative(residual, unknown))
        self._a, self._L = (ufl.replace(f, {unknown: 0 * unknown}) for f in (slope, -residual))

        mobility, _ = discretisation.transport.operators(stage.u_bar, stage.latest.u)
        self._mu_values = discretisation.mu_bcs.values()
        self._mu_fixed = discretisation.mu_bcs.fixed | undetermined(
            space, mobility, discretisation.bcs
        )

    def finish(self) -> WeakForm:
        """The form, with the present Dirichlet values for φ."""
        bcs, own = self._discretisation.bcs, self._discretisation.space.problem.space
        if not self._discretisation.has_dirichlet_values:
            return WeakForm(self._a, self._L, [])
        fixed = self._blocks.stack({PHI: bcs.fixed, MU: self._mu_fixed})
        given = self._blocks.stack({PHI: bcs.values(), MU: self._mu_values})
        values = fem.Function(self._mixed)
        is_fixed = np.zeros(len(values.x.array), bool)
        for row in range(len(self._blocks)):
            dofs = self._mixed.sub(row).dofmap.list
            values.x.array[dofs], is_fixed[dofs] = (a[row, own.dofmap.list] for a in (given, fixed))
        condition = fem.dirichletbc(values, np.flatnonzero(is_fixed).astype(np.int32))
        return WeakForm(self._a, self._L, [condition])
