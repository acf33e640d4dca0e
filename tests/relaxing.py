"""Small flows with unknowns in equilibrium."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, locate_entities_boundary
from problems import double_well, field, slope
from ufl import Identity, dx, grad, inner, sym, tr

import fem_eop as eop


def vector(c, name="u"):
    mesh, degree = c.function_space.mesh, c.function_space.ufl_element().degree
    space = fem.functionspace(mesh, ("Lagrange", degree, (mesh.topology.dim,)))
    return fem.Function(space, name=name)


def scalar(c, name="psi"):
    return fem.Function(c.function_space, name=name)


def hooke(strain, lame=1.5, shear=1.0):
    return lame / 2 * tr(strain) ** 2 + shear * inner(strain, strain)


def neo_hooke(u, stretch=1.0, lame=1.5, shear=1.0):
    """It has no stress where F is `stretch` times a rotation."""
    F = (Identity(len(u)) + grad(u)) / stretch
    log = ufl.ln(ufl.det(F))
    return shear / 2 * (inner(F, F) - len(u)) - shear * log + lame / 2 * log**2


def swelling(u, amount):
    return sym(grad(u)) - amount * Identity(len(u))


def hold(u, value, component=None, axis=0, at=0.0):
    """A condition on one side of the box."""
    space = u.function_space if component is None else u.function_space.sub(component)
    dimension = space.mesh.topology.dim - 1
    facets = locate_entities_boundary(space.mesh, dimension, lambda x: np.isclose(x[axis], at))
    return fem.dirichletbc(value, fem.locate_dofs_topological(space, dimension, facets), space)


def lopsided(x):
    return (
        0.1
        + 0.5 * np.cos(2 * np.pi * x[0])
        + 0.3 * np.cos(2 * np.pi * x[1]) * np.sin(np.pi * x[0]) ** 2
    )


def square(cell=CellType.quadrilateral, **keywords):
    return field(cell, 4, 2, lopsided, **keywords)


def coherent():
    """A minimum that is quadratic in all, with free translations."""
    c = square(periodic=True)
    u = vector(c)
    energy = double_well(c) + hooke(swelling(u, 0.3 * c)) * dx
    return eop.GradientFlow(energy, c, conserved=True, mobility=0.05, equilibrium=u)


def inclusion():
    """Moduli and a misfit that depend on the field, in a body that is free to turn."""
    c = square()
    u = vector(c)
    energy = double_well(c) + (2 + ufl.sin(c)) * hooke(swelling(u, 0.2 * c**3)) * dx
    return eop.GradientFlow(energy, c, equilibrium=u)


def copolymer():
    """A maximum, with a net load to neutralise."""
    c = square()
    psi = scalar(c)
    energy = double_well(c) + (c * psi - slope(psi) / 10) * dx
    return eop.GradientFlow(energy, c, conserved=True, mobility=0.05, equilibrium=psi)


def dielectric():
    """A maximum between electrodes, with a permittivity that depends on the field."""
    c = square(CellType.triangle)
    psi = scalar(c)
    energy = double_well(c) + (c * psi - ufl.exp(c / 2) * slope(psi) / 10) * dx
    conditions = [hold(psi, 0.0), hold(psi, 0.5, at=1)]
    return eop.GradientFlow(energy, c, equilibrium=psi, equilibrium_bcs=conditions)


def free_cell():
    """A mean strain under a load, with its skew part unused."""
    c = square(periodic=True)
    u, mean = vector(c), fem.Constant(c.function_space.mesh, np.zeros((2, 2)))
    strain = sym(mean + grad(u)) - 0.3 * c * ufl.as_matrix([[1, 0.5], [0.5, -1]])
    energy = double_well(c) + (hooke(strain) - 0.1 * mean[0, 0]) * dx
    return eop.GradientFlow(energy, c, equilibrium=[u, mean])


def piezoelectric():
    """A saddle, on rollers, with a Laplacian and a constraint."""
    c = square()
    u, psi = vector(c), scalar(c)
    coupling = hooke(swelling(u, 0.3 * c)) + 0.2 * psi.dx(0) * ufl.div(u) + c * psi - slope(psi)
    energy = double_well(c) + (coupling + ufl.div(grad(c)) ** 2 / 1e4) * dx
    conditions = [[hold(u, 0.0, component=0)], [hold(psi, 0.1, axis=1)]]
    keywords = {"equilibrium_bcs": conditions, "constraints": [c * dx]}
    return eop.GradientFlow(energy, c, equilibrium=[u, psi], **keywords)


def particle():
    """A ball, whose radial displacement is a scalar."""
    c = field(cells=8, degree=3)
    u, r = scalar(c, "u"), ufl.SpatialCoordinate(c.function_space.mesh)[0]
    strain = ufl.diag(ufl.as_vector([u.dx(0), u / r, u / r])) - 0.3 * c * Identity(3)
    energy = double_well(c) + hooke(strain) * dx
    return eop.GradientFlow(energy, c, weight=r**2, equilibrium=u, equilibrium_bcs=[hold(u, 0.0)])


QUADRATIC = [coherent, copolymer, free_cell, piezoelectric, particle]
EVERY = [*QUADRATIC, inclusion, dielectric]


def unknowns(flow):
    return flow.equilibrium if isinstance(flow.equilibrium, list) else [flow.equilibrium]


def values(flow):
    """The owned values of all that is in equilibrium."""
    parts = []
    for each in unknowns(flow):
        if isinstance(each, fem.Constant):
            parts.append(np.ravel(each.value))
        else:
            dofs = each.function_space.dofmap
            parts.append(each.x.array[: dofs.index_map.size_local * dofs.index_map_bs])
    return np.concatenate(parts)
