"""Small problems and measurements that many tests share."""

import sys
from itertools import product
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, locate_entities_boundary, meshtags
from ufl import dx, grad, inner

import fem_eop as eop
from validation.references import reference

EXACT = {"ksp_rtol": 1e-12}
GENERAL = EXACT | {"pc_type": "lu"}
ORDERS = {"bdf1": 1, "bdf2": 2, "cn": 2}
PAIRS = list(product(ORDERS, ("eop", "req", "none")))
DIMENSIONS = {
    CellType.interval: 1,
    CellType.triangle: 2,
    CellType.quadrilateral: 2,
    CellType.tetrahedron: 3,
    CellType.hexahedron: 3,
}

# For tests that take too long a step, or too coarse a mesh, on purpose.
unwarned = pytest.mark.filterwarnings(
    "ignore::fem_eop.ConsistencyWarning", "ignore::fem_eop.ResolutionWarning"
)


def wavy(x):
    return 0.1 + 0.5 * np.cos(2 * np.pi * x[0]) * np.cos(2 * np.pi * x[1])


def field(cell=CellType.interval, cells=12, degree=2, values=wavy, name="c", **keywords):
    """A Function on the unit box."""
    dimension = DIMENSIONS[cell]
    mesh = eop.box(
        [0] * dimension, [1] * dimension, [cells] * dimension, cell_type=cell, **keywords
    )
    phi = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)), name=name)
    phi.interpolate(values)
    return phi


def sibling(phi, values, name="d"):
    other = fem.Function(phi.function_space, name=name)
    other.interpolate(values)
    return other


def tensor(like, expression, name="m", symmetry=None):
    """A Function with the mesh and degree of `like`, from a UFL expression of position."""
    mesh, degree = like.function_space.mesh, like.ufl_element().degree
    expression = ufl.as_tensor(expression(ufl.SpatialCoordinate(mesh)))
    space = fem.functionspace(mesh, ("Lagrange", degree, expression.ufl_shape, symmetry))
    function = fem.Function(space, name=name)
    function.interpolate(fem.Expression(expression, space.element.interpolation_points))
    return function


def slope(phi):
    return inner(grad(phi), grad(phi))


def double_well(phi, kappa=0.01):
    return ((phi**2 - 1) ** 2 / 4 + kappa / 2 * slope(phi)) * dx


def obstacle(phi, kappa=1.0):
    return (phi * (1 - phi) + kappa * slope(phi)) / 2 * dx


def sine_step(distance):
    """The profile of `obstacle` at rest."""
    return (1 + np.sin(np.clip(distance, -np.pi / 2, np.pi / 2))) / 2


def owned(phi):
    dofmap = phi.function_space.dofmap
    return phi.x.array[: dofmap.index_map.size_local * dofmap.bs].copy()


def largest(values, comm=MPI.COMM_WORLD):
    return comm.allreduce(float(np.abs(values).max(initial=0)), op=MPI.MAX)


def integral(form):
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


def ends(mesh):
    """The measure ds, with tag 1 at x = 0 and 2 at x = 1."""
    dimension = mesh.topology.dim - 1
    sides = [
        locate_entities_boundary(mesh, dimension, lambda x, at=at: np.isclose(x[0], at))
        for at in (0, 1)
    ]
    facets, tags = np.concatenate(sides), np.repeat([1, 2], list(map(len, sides)))
    order = np.argsort(facets)
    tagged = meshtags(mesh, dimension, facets[order], tags[order].astype(np.int32))
    return ufl.Measure("ds", domain=mesh, subdomain_data=tagged)


def dofs_at(phi, *positions):
    return fem.locate_dofs_geometrical(
        phi.function_space, lambda x: np.isclose(x[0][:, None], positions).any(axis=1)
    )


def observed_order(solve, steps):
    """From three solutions, each with twice the steps of the last."""
    coarse, medium, fine = (solve(steps * k) for k in (1, 2, 4))
    return np.log2(largest(coarse - medium) / largest(medium - fine))


def worst_rise(stepper, steps):
    """The largest rise of the modified energy, as a share of the first |e| + Σ|w|‖q‖²."""
    level, squares = (
        stepper._evolution.state.levels[0],
        stepper._evolution.integrator.energy.squares,
    )
    norms = sum(np.abs(s.weighted) @ q**2 for s, q in zip(squares, level.q, strict=True))
    scale = abs(level.quadratic) + stepper._evolution.problem.space.mesh.comm.allreduce(norms)
    energies = [level.energy] + [stepper.step().modified_energy for _ in range(steps)]
    return np.diff(energies).max() / scale


def pfhub_1b(cells=40, degree=4, under_root=False, unit=1.0, density=1.0):
    """NIST's benchmark 1b, with lengths times `unit` and energy densities times `density`."""
    mesh = eop.box((0, 0), (200 * unit, 200 * unit), (cells, cells))
    c = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)), name="c")

    def initial(position):
        x, y = position[:2] / unit
        pattern = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
        return 0.5 + 0.01 * (pattern + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))

    c.interpolate(initial)
    well = 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2
    return eop.GradientFlow(
        density * (well + unit**2 * slope(c)) * dx,
        c,
        mobility=5 * unit**2 / density,
        conserved=True,
        auxiliaries=[(density, ufl.sqrt(well + 1))] if under_root else [],
    )


# Its energy after the start, by time.
PFHUB_1B = {t: energy for t, energy in reference("pfhub_1b")["energy"].items() if t > 0}


def energies_at(history, times):
    return history.energy[np.isin(history.t, list(times))]
