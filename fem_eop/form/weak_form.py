"""The weak form of one step, on a mixed space, as DOLFINx's `LinearProblem` takes it."""

from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fem_eop.discrete.blocks import EQUILIBRIUM, MU, PHI, WEAK_FORM
from fem_eop.discrete.discretisation import Discretisation
from fem_eop.discrete.functions import uniform_values
from fem_eop.discrete.stage import Stage
from fem_eop.discrete.system import undetermined
from fem_eop.flow.limits import shallow_enough
from fem_eop.form.given import Given, Parts
from fem_eop.form.relaxed import Relaxed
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
        self,
        discretisation: Discretisation,
        stage: Stage,
        multipliers: np.ndarray,
        relaxed: Relaxed | None,
    ) -> None:
        self._discretisation, self._relaxed, space = discretisation, relaxed, discretisation.space
        self._blocks, mesh = space.unknowns.reordered(WEAK_FORM), space.problem.space.mesh
        # The rows that are solved for. The others are Constants.
        given = {self._blocks.row(EQUILIBRIUM, k): k for k in space.global_rows}
        self._rows = [row for row in range(len(self._blocks)) if row not in given]
        element = basix.ufl.mixed_element([space.problem.space.ufl_element()] * len(self._rows))
        self._mixed = fem.functionspace(mesh, element)
        unknown, test = fem.Function(self._mixed), ufl.TestFunction(self._mixed)
        values = uniform_values(space, relaxed.values) if relaxed else np.zeros(0)
        constants = {row: fem.Constant(mesh, values[k]) for row, k in given.items()}
        parts = []
        for functions, others in ((unknown, constants), (test, dict.fromkeys(given, ufl.zero()))):
            by_row = dict(zip(self._rows, functions, strict=True)) | others
            parts.append(Parts(space, {b: by_row[row] for row, b in enumerate(self._blocks)}))
        known = Given(discretisation, stage, multipliers, relaxed)
        residual = expand_derivatives(step_one(known, *parts))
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
        fixed = {PHI: bcs.fixed, MU: self._mu_fixed}
        given = {PHI: bcs.values(), MU: self._mu_values}
        if self._relaxed:
            fixed[EQUILIBRIUM] = (
                self._discretisation.energy.coupling.bcs.fixed | self._relaxed.pinned
            )
            given[EQUILIBRIUM] = self._relaxed.values
        elif not self._discretisation.has_dirichlet_values:
            return WeakForm(self._a, self._L, [])
        tables = [self._blocks.stack(each) for each in (given, fixed)]
        values = fem.Function(self._mixed)
        is_fixed = np.zeros(len(values.x.array), bool)
        for index, row in enumerate(self._rows):
            dofs = self._mixed.sub(index).dofmap.list
            values.x.array[dofs], is_fixed[dofs] = (a[row, own.dofmap.list] for a in tables)
        condition = fem.dirichletbc(values, np.flatnonzero(is_fixed).astype(np.int32))
        return WeakForm(self._a, self._L, [condition])
