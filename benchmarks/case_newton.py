"""Benchmark 1b on 200² distorted P1 triangles, with CN at τ = 0.1: fem-eop against Newton."""

import time

import flows  # isort: skip

import basix.ufl
import numpy as np
import problem
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem, assemble_matrix
from dolfinx.mesh import CellType
from petsc4py import PETSc
from sampling import field_error

import fem_eop as eop

DT, STEPS = 0.1, 200


class Newton:
    """The mixed midpoint rule in plain DOLFINx, with fem-eop's quadrature degree and tolerance."""

    def __init__(self, mesh):
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), 1)
        space = fem.functionspace(mesh, basix.ufl.mixed_element([element, element]))
        self.new, self.old = fem.Function(space), fem.Function(space)
        self.new.sub(0).interpolate(lambda x: problem.initial(x[0], x[1]))
        (c, mu), (v, w), dx = ufl.split(self.new), ufl.TestFunctions(space), ufl.dx(degree=2)
        middle = ufl.variable((c + self.old[0]) / 2)
        residual = (
            (c - self.old[0]) * v
            + DT * problem.MOBILITY * ufl.inner(ufl.grad(mu), ufl.grad(v))
            + (mu - ufl.diff(problem.well(middle), middle)) * w
            - problem.KAPPA * ufl.inner(ufl.grad(middle), ufl.grad(w))
        ) * dx
        options = {
            "snes_linesearch_type": "none",
            "snes_rtol": 1e-8,
            "snes_atol": 1e-8,
            "snes_error_if_not_converged": True,
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        }
        self.solver = NonlinearProblem(
            residual, self.new, petsc_options_prefix="newton_", petsc_options=options
        )

    def step(self):
        self.old.x.array[:] = self.new.x.array
        self.solver.solve()
        return self.solver.solver.getIterationNumber()

    def limit(self):
        """The time of one assembly and one solve with a ready factorisation."""
        matrix, ready = assemble_matrix(self.solver.J), PETSc.PC().create(PETSc.COMM_SELF)
        matrix.assemble()
        factored = matrix.copy()
        ready.setOperators(factored)
        ready.setType("lu")
        ready.setUp()
        solution, load = matrix.createVecs()
        load.setRandom()
        start = time.perf_counter()
        for _ in range(20):
            matrix.zeroEntries()
            assemble_matrix(matrix, self.solver.J).assemble()
            ready.apply(load, solution)
        seconds = (time.perf_counter() - start) / 20
        for item in (ready, matrix, factored, solution, load):
            item.destroy()
        return seconds


def timed(function, name):
    def call(*arguments):
        start = time.perf_counter()
        result = function(*arguments)
        seconds[name] += time.perf_counter() - start
        return result

    return call


mesh = eop.box((0, 0), (problem.SIDE,) * 2, (200, 200), cell_type=CellType.triangle)
flows.move_nodes(mesh)
flow = flows.mixture(mesh, 1)
stepper, newton = eop.Stepper(flow, DT, scheme="cn"), Newton(mesh)
seconds = {"ours": 0.0, "newton": 0.0, "correction": 0.0}
integrator = stepper._evolution.integrator
integrator.step_two = timed(integrator.step_two, "correction")
records, iterations = [], []
# In turns, so that both meet the same load on the machine.
for _ in range(STEPS // 20):
    records += [timed(stepper.step, "ours")() for _ in range(20)]
    iterations += [timed(newton.step, "newton")() for _ in range(20)]

theirs = newton.new.sub(0).collapse()
problem.report(
    step=seconds["ours"] / STEPS,
    error=field_error("pfhub_1b", flow.phi, {20: flow.phi.x.array}),
    iterations=np.mean([record.iterations for record in records]),
    newton_step=seconds["newton"] / STEPS,
    newton_error=field_error("pfhub_1b", theirs, {20: theirs.x.array}),
    newton_iterations=np.mean(iterations),
    ratio=seconds["newton"] / seconds["ours"],
    correction_share=seconds["correction"] / seconds["ours"],
    assembly_and_solve=newton.limit(),
)
