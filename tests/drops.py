"""Round drops on meshes that adapt. Lengths are in widths of the interface."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

import fem_eop as eop

SIMPLICES = {1: CellType.interval, 2: CellType.triangle, 3: CellType.tetrahedron}


def coarsest(side, dimension=2, cells=3, **keywords):
    corners = [0] * dimension, [side] * dimension
    return eop.box(*corners, [cells] * dimension, cell_type=SIMPLICES[dimension], **keywords)


def drop(centre, radius, period=None):
    """+1 inside, and −1 outside."""

    def values(x):
        apart = x[: len(centre)].T - centre
        apart = (apart + period / 2) % period - period / 2 if period else apart
        return np.tanh((radius - np.linalg.norm(apart, axis=1)) / np.sqrt(2))

    return values


def phase(mesh, values, degree=3, name="phi"):
    phi = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)), name=name)
    phi.interpolate(values)
    return phi


def well(phi):
    return (phi**2 - 1) ** 2 / 4 + ufl.inner(ufl.grad(phi), ufl.grad(phi)) / 2


def builder(values, degree=3, name="phi", **keywords):
    def build(mesh):
        phi = phase(mesh, values, degree, name)
        return eop.GradientFlow(well(phi) * ufl.dx(mesh), phi, **keywords)

    return build


def shrinking(side=64, radius=10, **keywords):
    """A quarter of a circle, in a corner."""
    return eop.AdaptiveFlow(builder(drop([0, 0], radius)), coarsest(side), min_size=2, **keywords)
