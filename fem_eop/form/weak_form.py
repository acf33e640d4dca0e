"""The weak form of one step, on a mixed space, as DOLFINx's `LinearProblem` takes it."""

from collections.abc import Iterator
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fem_eop.discrete.discretisation import Discretisation
from fem_eop.discrete.space.blocks import EQUILIBRIUM, MU, PHI, WEAK_FORM
from fem_eop.discrete.space.functions import uniform_values
from fem_eop.discrete.space.space import Space
from fem_eop.discrete.system.stage import Stage
from fem_eop.discrete.system.system import System
from fem_eop.flow.limits import shallow_enough
from fem_eop.form.global_unknowns import Relaxed
from fem_eop.form.known_terms import Given, Parts
from fem_eop.form.step_one import step_one


class WeakForm(NamedTuple):
    """The problem a = L under `bcs`."""

    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]


def mixed_space(space: Space) -> fem.FunctionSpace:
    """It has a sub-space for each row of unknowns, but for the Constants."""
    count, own = len(space.unknowns) - len(space.global_rows), space.problem.space
    return fem.functionspace(own.mesh, basix.ufl.mixed_element([own.ufl_element()] * count))


class Statement:
    """Copies the user's present data. `finish` reads the values for φ, which may be later ones."""

    @shallow_enough()
    def __init__(
        self, discretisation: Discretisation, stage: Stage, mixed: fem.FunctionSpace
    ) -> None:
        self._discretisation, self.stage, self._mixed = discretisation, stage, mixed
        self._space = space = discretisation.space
        self._blocks = blocks = space.unknowns.reordered(WEAK_FORM)
        self._constants = {
            blocks.row(EQUILIBRIUM, k): fem.Constant(mixed.mesh, 0.0) for k in space.global_rows
        }
        self._rows = [row for row in range(len(blocks)) if row not in self._constants]
        unknown, zeros, parts = fem.Function(mixed), dict.fromkeys(self._constants, ufl.zero()), []
        for functions, others in ((unknown, self._constants), (ufl.TestFunction(mixed), zeros)):
            by_row = dict(zip(self._rows, functions, strict=True)) | others
            parts.append(Parts(space, {b: by_row[row] for row, b in enumerate(blocks)}))
        self._known = Given(discretisation, stage)
        residual = expand_derivatives(step_one(self._known, *parts))
        slope = expand_derivatives(ufl.derivative(residual, unknown))
        self._a, self._L = (ufl.replace(f, {unknown: 0 * unknown}) for f in (slope, -residual))
        self._mu_values = discretisation.mu_bcs.values()

    def finish(self, system: System, multipliers: np.ndarray, relaxed: Relaxed | None) -> WeakForm:
        """The form, with its global unknowns and the present Dirichlet values for φ."""
        bcs, known = self._discretisation.bcs, self._known
        for constraint in known.constraints:
            constraint.multiplier.value = multipliers[constraint.number]
        if face := system.boundary.face:
            known.take_reaction(face)
        fixed, given = (
            {PHI: bcs.fixed, MU: system.mu_fixed},
            {PHI: bcs.values(), MU: self._mu_values},
        )
        if relaxed:
            fixed[EQUILIBRIUM] = self._discretisation.energy.coupling.bcs.fixed | relaxed.pinned
            given[EQUILIBRIUM], values = relaxed.values, uniform_values(self._space, relaxed.values)
            for row, constant in self._constants.items():
                constant.value = values[self._blocks.block(row).field]
            for row, function in known.neutralisers.items():
                function.x.array[:] = relaxed.neutraliser[row]
        elif not self._discretisation.has_dirichlet_values:
            return WeakForm(self._a, self._L, [])
        tables = [self._blocks.stack(each) for each in (given, fixed)]
        function = fem.Function(self._mixed)
        is_fixed = np.zeros(len(function.x.array), bool)
        for row, own, mixed in self._dofs():
            function.x.array[mixed], is_fixed[mixed] = (table[row, own] for table in tables)
        condition = fem.dirichletbc(function, np.flatnonzero(is_fixed).astype(np.int32))
        return WeakForm(self._a, self._L, [condition])

    def rows(self, solution: np.ndarray) -> np.ndarray:
        """A vector of the mixed space with the Constants, in the rows of `space.unknowns`."""
        layout = self._space.layout
        totals = np.zeros((1 + len(self._blocks), layout.size))
        totals[-1, self._space.problem.space.dofmap.list] = 1
        for row, own, mixed in self._dofs():
            totals[row, own] = solution[mixed]
        # On a glued mesh, a rank may own a dof that none of its cells has.
        *rows, copies = layout.assemble(totals)
        table = np.array(rows) / copies
        for row, constant in self._constants.items():
            table[row] = constant.value
        return table[self._blocks.rows_of(self._space.unknowns)]

    def _dofs(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each row, with the cells' dofs in the flow's space and in the mixed one."""
        for index, row in enumerate(self._rows):
            yield row, self._space.problem.space.dofmap.list, self._mixed.sub(index).dofmap.list
