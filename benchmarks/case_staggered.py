"""The coherent spinodal to t = 100, against a loop that solves for u between the steps.

That loop takes our stepper for c, and DOLFINx's LinearProblem for u, with its LU kept. Errors are
those of c, against a run with a tolerance of 1e-8 on the same mesh.
"""

import time

import flows
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from problem import report

import fem_eop as eop

END, STEP, TOLERANCE = 100, 0.1, 1e-4
mesh = eop.box((0, 0), (64, 64), (16, 16), periodic=True)


def coupled(tolerance):
    flow, _ = flows.coherent(mesh, 4)
    start = time.perf_counter()
    steps = len(eop.Stepper(flow, 0.01, tolerance=tolerance).run(END)) - 1
    return flow.phi.x.array, time.perf_counter() - start, steps


def staggered():
    flow, u = flows.coherent(mesh, 4, in_equilibrium=False)
    space = u.function_space
    energy = flows.elastic_energy(flow.phi, u).integrals()[0].integrand()
    force = ufl.derivative(energy * ufl.dx(scheme="GLL", degree=7), u)
    a, L = ufl.system(
        ufl.replace(ufl.algorithms.expand_derivatives(force), {u: ufl.TrialFunction(space)})
    )
    problem = LinearProblem(
        a,
        L,
        u=u,
        bcs=[fem.dirichletbc(np.zeros(2), np.zeros(1, np.int32), space)],
        petsc_options_prefix="staggered_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_reuse_preconditioner": True},
    )
    start = time.perf_counter()
    problem.solve()
    stepper = eop.Stepper(flow, STEP)
    for _ in range(round(END / STEP)):
        stepper.step()
        problem.solve()
    return flow.phi.x.array, time.perf_counter() - start


exact, *_ = coupled(1e-8)
(ours, our_time, steps), (theirs, their_time) = coupled(TOLERANCE), staggered()
report(
    time=our_time,
    steps=steps,
    error=np.linalg.norm(ours - exact) / np.linalg.norm(exact - 0.5),
    staggered_time=their_time,
    staggered_error=np.linalg.norm(theirs - exact) / np.linalg.norm(exact - 0.5),
    ratio=their_time / our_time,
)
