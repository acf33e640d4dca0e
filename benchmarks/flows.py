"""The flows that the benchmarks time."""

import fem_eop as eop  # isort: skip

import numpy as np
import problem
import ufl
from dolfinx import fem


def field(mesh, degree, values):
    phi = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
    phi.interpolate(values)
    return phi


def move_nodes(mesh):
    """Of 1b's square, by a fifth of a unit, so that it is no longer a box."""
    x = mesh.geometry.x
    x[:, :2] += 0.2 * (np.sin(np.pi * x[:, 0] / 50) * np.sin(np.pi * x[:, 1] / 40))[:, None]


def mixture(mesh, degree, values=lambda x: problem.initial(x[0], x[1])):
    c = field(mesh, degree, values)
    density = problem.well(c) + problem.KAPPA / 2 * ufl.inner(ufl.grad(c), ufl.grad(c))
    return eop.GradientFlow(density * ufl.dx, c, mobility=problem.MOBILITY, conserved=True)


def elastic_energy(c, u, contrast=0.0):
    """Of a cubic crystal whose lattice swells with c. Its moduli vary by `contrast` times c."""
    strain = ufl.sym(ufl.grad(u)) - 0.04 * (c - 0.5) * ufl.Identity(len(u))
    normal = sum(strain[axis, axis] ** 2 for axis in range(len(u)))
    density = 75 * ufl.tr(strain) ** 2 + 100 * ufl.inner(strain, strain) - 50 * normal
    return (1 + contrast * (c - 0.5)) * density * ufl.dx


def displacement(c):
    space = c.function_space
    element = ("Lagrange", space.ufl_element().degree, (space.mesh.topology.dim,))
    return fem.Function(fem.functionspace(space.mesh, element))


def waves(x):
    """The start of the coherent spinodal, on a box of side 64."""
    x, y, z = 2 * np.pi / 64 * x
    sums = np.cos(4 * x + 1) + np.cos(4 * y) + np.cos(3 * (x + y + z) + 2) + np.cos(x - 2 * y)
    return 0.5 + 0.02 * sums


def coherent(mesh, degree, contrast=0.0, in_equilibrium=True):
    """The flow, and its displacement."""
    plain = mixture(mesh, degree, waves)
    c, u = plain.phi, displacement(plain.phi)
    energy = plain.energy + elastic_energy(c, u, contrast)
    keywords = {"mobility": problem.MOBILITY, "conserved": True}
    return eop.GradientFlow(energy, c, equilibrium=u if in_equilibrium else None, **keywords), u


def star(mesh, degree=4):
    def values(x):
        outline = 1.5 + 1.2 * np.cos(6 * np.arctan2(x[1], x[0])) - 2 * np.pi * np.hypot(x[0], x[1])
        return np.tanh(outline / (0.01 * np.sqrt(2)))

    return eop.allen_cahn(
        field(mesh, degree, values), alpha0=0.01, epsilon=0.01, mobility=0.51, C0=1
    )


def ellipse(mesh, degree):
    def values(x):
        oval = np.sqrt(2) / 10 * (np.hypot((x[0] + 0.1) / 0.2, (x[1] + 0.1) / 0.1) / np.sqrt(2) - 1)
        circle = np.hypot(x[0] - 0.25, x[1] - 0.25) - 0.1
        return np.tanh(np.minimum(oval, circle) / (0.01 * np.sqrt(2)))

    return eop.cahn_hilliard(field(mesh, degree, values), alpha0=1e-4, epsilon=0.01)


def crystal(mesh, degree=1):
    def values(x):
        a, b = 0.66 * x[0], 0.66 * x[1] / np.sqrt(3)
        envelope = np.exp(-(((x[0] ** 2 + x[1] ** 2) / 225) ** 2))
        return 0.285 + 0.446 * (np.cos(a) * np.cos(b) - np.cos(2 * b) / 2) * envelope

    return eop.phase_field_crystal(field(mesh, degree, values), epsilon=0.25)


def film(mesh, degree=1):
    def values(x):
        return 0.1 * (np.sin(3 * x[0]) * np.sin(3 * x[1]) + np.cos(5 * x[0]) * np.cos(5 * x[1]))

    return eop.molecular_beam_epitaxy(field(mesh, degree, values), epsilon=0.1, mobility=0.5)
