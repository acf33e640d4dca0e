"""Navier-Stokes in a closed column, in plain DOLFINx: BDF2 with steps of any length."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import locate_entities_boundary
from ufl import div, dot, grad, inner, sym


class Fluid:
    """It starts at rest. The sides have free slip, and the top and the bottom no slip."""

    def __init__(self, mesh, width, height):
        quadratic = basix.ufl.element("Lagrange", mesh.basix_cell(), 2, shape=(2,))
        linear = basix.ufl.element("Lagrange", mesh.basix_cell(), 1)
        space = fem.functionspace(mesh, basix.ufl.mixed_element([quadratic, linear]))
        self._new, self._start, self._ahead = (fem.Function(space) for _ in range(3))
        self.velocity = ufl.as_vector([self._new[0], self._new[1]])
        self._tau = fem.Constant(mesh, 1.0)
        self._accepted = [(0.0, self._new.x.array.copy())]

        def held(part, dimension, marker):
            entities = locate_entities_boundary(mesh, dimension, marker)
            return fem.dirichletbc(
                0.0, fem.locate_dofs_topological(part, dimension, entities), part
            )

        sides = lambda x: np.isclose(x[0], 0) | np.isclose(x[0], width)  # noqa: E731
        ends = lambda x: np.isclose(x[1], 0) | np.isclose(x[1], height)  # noqa: E731
        self._bcs = [
            held(space.sub(0).sub(0), 1, lambda x: sides(x) | ends(x)),
            held(space.sub(0).sub(1), 1, ends),
            held(space.sub(1), 0, lambda x: np.isclose(x[0] + x[1], 0)),
        ]

    def set_up(self, density, viscosity, force):
        """Each is a UFL expression."""
        space, dx = self._new.function_space, ufl.dx(degree=8)
        (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        start, ahead = (ufl.split(f)[0] for f in (self._start, self._ahead))
        inertia = density * dot(u / self._tau + grad(u) * ahead, v)
        stress = 2 * viscosity * inner(sym(grad(u)), sym(grad(v))) - p * div(v)
        self._problem = LinearProblem(
            (inertia + stress - q * div(u)) * dx,
            dot(density * start / self._tau + force, v) * dx,
            u=self._new,
            bcs=self._bcs,
            petsc_options_prefix="fluid_",
            petsc_options={
                "ksp_type": "preonly",
                "pc_type": "lu",
                "pc_factor_mat_solver_type": "mumps",
                "ksp_error_if_not_converged": True,
            },
        )

    def solve(self, t):
        """Find the velocity at `t` from the accepted ones. It may be asked again, for any `t`."""
        (before, older), (now, latest) = self._accepted[0], self._accepted[-1]
        if t == now:
            self._new.x.array[:] = latest
            return
        ratio = (t - now) / (now - before) if now > before else 0
        self._tau.value = (t - now) * (1 + ratio) / (1 + 2 * ratio)
        self._start.x.array[:] = latest + ratio**2 / (1 + 2 * ratio) * (latest - older)
        self._ahead.x.array[:] = latest + ratio * (latest - older)
        self._problem.solve()

    def accept(self, record):
        """The last solve was for the step that has just been accepted."""
        self._accepted = [self._accepted[-1], (record.t, self._new.x.array.copy())]
