"""The path `solver="form"`: DOLFINx assembles the weak form of each step, and PETSc solves it."""

from collections.abc import Callable
from functools import partial

import numpy as np
from dolfinx import fem, la
from scipy import sparse

from fem_eop.discrete.discretisation import Discretisation
from fem_eop.discrete.space.blocks import MU
from fem_eop.discrete.space.layout import Layout
from fem_eop.discrete.system.equations import Border
from fem_eop.discrete.system.stage import Stage
from fem_eop.discrete.system.system import System
from fem_eop.form.global_unknowns import relaxed_by
from fem_eop.form.weak_form import Statement, WeakForm, mixed_space
from fem_eop.petsc.krylov import Effort, Krylov, Solution
from fem_eop.petsc.options import Options
from fem_eop.solvers.border import Bordered
from fem_eop.solvers.choice import LinearSolver
from fem_eop.solvers.coupled import Equilibrium
from fem_eop.solvers.lu.factorisation import pivoting_lu

# With a fresh LU as the preconditioner, GMRES only takes off the rounding errors.
_RTOL = 1e-13


class FormStater(LinearSolver):
    """States the form of each step, but takes the step of another path.

    The form has the global unknowns as Constants, and their values are those of that step: the
    multipliers, the Constants in equilibrium, and the motions of a body that nothing holds. So is
    the reaction of bounds and of constraints at the nodes.

    Attributes:
        form: That of the last step.
    """

    def __init__(
        self, discretisation: Discretisation, options: Options, equilibrium: Equilibrium | None
    ) -> None:
        super().__init__(discretisation.space, options, equilibrium, None)
        self._discretisation, self._mixed = discretisation, mixed_space(discretisation.space)
        self.form: WeakForm | None = None

    def for_step(self, stage: Stage) -> Callable[[System, Border, float], Bordered]:
        return partial(self._stated, Statement(self._discretisation, stage, self._mixed))

    def _stated(
        self, statement: Statement, system: System, border: Border, rtol: float
    ) -> Bordered:
        stage, relaxed = statement.stage, None
        solved = self._global_unknowns(stage, system, border, rtol)
        system, (unknowns, *_), shifts = solved
        if unknowns is not None and self.coupled:
            relaxed = relaxed_by(stage, system, unknowns, self.coupled.equilibrium.free)
        is_known = unknowns is not None or not self._has_global_unknowns(system, border)
        multipliers = stage.multipliers.values + shifts
        self.form = statement.finish(system, multipliers, relaxed) if is_known else None
        return solved

    def _has_global_unknowns(self, system: System, border: Border) -> bool:
        return bool(self.coupled or len(border.targets) or system.boundary.room)

    def _global_unknowns(
        self, stage: Stage, system: System, border: Border, rtol: float
    ) -> Bordered:
        return self._step(stage, system, border, rtol)


class FormSolver(FormStater):
    """Takes each step from its form."""

    def __init__(
        self, discretisation: Discretisation, options: Options, equilibrium: Equilibrium | None
    ) -> None:
        if (lu := pivoting_lu()) is None:
            raise ValueError(
                "solver='form' cannot serve, since this PETSc has no LU that pivots, such as MUMPS "
                "or SuperLU_DIST. Leave it out, and a path is chosen for you."
            )
        super().__init__(discretisation, options, equilibrium)
        self._layout = layout = Layout(self._mixed)
        is_lu = options.named.get("pc_type", "lu") == "lu"
        defaults = {"ksp_type": "gmres", **({"ksp_max_it": 30, **lu} if is_lu else {})}
        self._krylov = Krylov(layout.comm, layout.owned, 1, options, defaults)

    def __str__(self) -> str:
        return "form, which DOLFINx assembles and PETSc factorises in each step"

    def destroy(self) -> None:
        self._krylov.destroy()
        super().destroy()

    def _global_unknowns(
        self, stage: Stage, system: System, border: Border, rtol: float
    ) -> Bordered:
        if self._has_global_unknowns(system, border):
            return self._step(stage, system, border, _RTOL)
        return Bordered(system, Solution(None, 0), np.zeros(0))

    def _stated(
        self, statement: Statement, system: System, border: Border, rtol: float
    ) -> Bordered:
        solved = super()._stated(statement, system, border, rtol)
        if self.form is None:
            return solved
        solution = self._guarded(partial(self._solve, self.form))
        space, stage = self._space, statement.stage
        if solution.unknowns is None:
            return solved._replace(solution=solution)
        # The form's unknowns are the new state, and the system's are θ times its change.
        unknowns = statement.rows(self._layout.share(solution.unknowns[None])[0])
        state = space.unknowns.rows_of(space.state)
        unknowns[state] = stage.theta * (unknowns[state] - stage.u_star)
        unknowns[space.blocks[MU]] -= solved.system.mean_potential
        return solved._replace(solution=solution._replace(unknowns=unknowns))

    def _solve(self, form: WeakForm) -> Solution:
        layout, (a, L) = self._layout, map(self._space.compiler.form, (form.a, form.L))
        matrix = sparse.csr_array(
            fem.assemble_matrix(a, form.bcs).to_scipy(ghosted=True), copy=True
        )
        matrix.resize(layout.size, layout.size)
        self._krylov.take(layout.to_petsc(matrix))
        load = fem.assemble_vector(L)
        fem.apply_lifting(load.array, [a], [form.bcs])
        load.scatter_reverse(la.InsertMode.add)
        for condition in form.bcs:
            condition.set(load.array)
        effort = Effort(self._krylov.relative_tolerance(_RTOL))
        return self._krylov.solve(None, load.array[: layout.owned], effort)
