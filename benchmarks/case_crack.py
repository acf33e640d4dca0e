"""The notched square in tension, on one fixed mesh. Argument: "ours", or "staggered".

The staggered loop is plain DOLFINx. At each load, PETSc's SNES solves for the displacement and for
the damage in turn, until the damage stays the same.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from problem import ROOT, report

import fem_eop as eop

sys.path.append(str(ROOT / "demos"))
from _notch import notched_square

square = notched_square()
for width in (0.3, 0.15, 0.07, 0.04):
    square.topology.create_entities(1)
    edges = mesh.locate_entities(
        square, 1, lambda x, width=width: (abs(x[1] - 0.5) < width) & (x[0] > 0.5 - width)
    )
    square = mesh.refine(square, edges)[0]
d = fem.Function(fem.functionspace(square, ("Lagrange", 1)))
u = fem.Function(V := fem.functionspace(square, ("Lagrange", 1, (2,))))
moved, reach, toughness, length = fem.Constant(square, 0.0), 0.007, 0.0027, 0.015
lame, shear, strain = 210 * 0.3 / 1.3 / 0.4, 210 / 2.6, ufl.sym(ufl.grad(u))

mean = ufl.tr(strain) / 2
radius = ufl.sqrt((strain[0, 0] - mean) ** 2 + strain[0, 1] ** 2 + 1e-20)
a, b, volume = (ufl.max_value(each, 0) for each in (mean + radius, mean - radius, 2 * mean))
tension = lame / 2 * volume**2 + shear * (a**2 + b**2)
density = ((1 - d) ** 2 + 1e-6 - 1) * tension + 2 * lame * mean**2 + shear * strain**2
density += toughness / 2 * (d**2 / length + length * ufl.grad(d) ** 2)
energy = density * ufl.dx(degree=2)


def held(component, value, height):
    facets = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[1], height))
    dofs = fem.locate_dofs_topological(V.sub(component), 1, facets)
    return fem.dirichletbc(value, dofs, V.sub(component))


bcs = [held(1, moved, 1), held(0, 0.0, 0), held(1, 0.0, 0)]


def ours():
    keywords = {"bounds": (0, 1), "irreversible": True, "equilibrium": u, "equilibrium_bcs": bcs}
    flow = eop.GradientFlow(energy, d, mobility=1e4 * length / toughness, **keywords)
    stepper = eop.Stepper(
        flow,
        0.02,
        scheme="auto",
        tolerance=0.03,
        dt_max=0.02,
        before_step=lambda t: setattr(moved, "value", reach * t),
        observe={"force": lambda flow: eop.reaction(flow, bcs[0])},
    )
    history = stepper.run(1)
    return history.t, history["force"]


def staggered():
    direct = {"ksp_type": "preonly", "pc_type": "lu", "snes_rtol": 1e-6, "snes_atol": 1e-9}
    forces = ufl.derivative(energy, u)
    elastic = NonlinearProblem(forces, u, bcs=bcs, petsc_options_prefix="u_", petsc_options=direct)
    bounded = direct | {"snes_type": "vinewtonrsls", "snes_linesearch_type": "basic"}
    damage = NonlinearProblem(
        ufl.derivative(energy, d), d, petsc_options_prefix="d_", petsc_options=bounded
    )
    low, high, residual = d.copy(), d.copy(), fem.form(forces)
    high.x.array[:] = 1
    # Steps of 0.5% near the peak, which then errs by less than 1%.
    times, found = np.concatenate([np.arange(0, 0.8, 0.02), np.linspace(0.8, 1, 41)]), []
    for t in times:
        moved.value, low.x.array[:], change = reach * t, d.x.array, 1.0
        damage.solver.setVariableBounds(low.x.petsc_vec, high.x.petsc_vec)
        while change > 1e-3:
            before = d.x.array.copy()
            elastic.solve()
            damage.solve()
            change = np.abs(d.x.array - before).max()
        found.append(fem.assemble_vector(residual).array[bcs[0].dof_indices()[0]].sum())
    return times, np.array(found)


start = MPI.Wtime()
times, force = {"ours": ours, "staggered": staggered}[sys.argv[1]]()
report(
    time=MPI.Wtime() - start,
    nodes=len(d.x.array),
    peak=force.max(),
    broken_at=reach * times[(force < 0.1) & (times > 0.5)][0],
)
