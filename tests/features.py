"""A small flow for each feature, with the solvers that serve it."""

import basix.ufl
import numpy as np
import relaxing
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, compute_midpoints, meshtags
from problems import (
    EXACT,
    GENERAL,
    dofs_at,
    double_well,
    ends,
    field,
    obstacle,
    sibling,
    slope,
    tensor,
    wavy,
)
from ufl import div, ds, dx, grad

import fem_eop as eop

PATHS = {
    "box": {"solver": "box", "petsc_options": EXACT},
    "lu": {"solver": "lu", "petsc_options": EXACT},
    "petsc_lu": {"petsc_options": GENERAL},
    "multigrid": {
        "solver": "multigrid",
        "petsc_options": EXACT | {"cycle_pc_gamg_coarse_eq_limit": 20},
    },
}
LU = ["lu", "petsc_lu"]


def square(degree=2):
    return field(CellType.quadrilateral, 4, degree, periodic=(False, True))


def held(c, value, *walls):
    return [fem.dirichletbc(value, dofs_at(c, *walls), c.function_space)]


def mixture(t):
    return eop.cahn_hilliard(square(), alpha0=0.01, epsilon=0.1, C0=1)


def several(t):
    """A Laplacian in one of three fields, a root and squares, and a matrix of mobilities."""
    a = field(cells=6, degree=3)
    b, c = sibling(a, lambda x: x[0] ** 2), sibling(a, lambda x: np.cos(np.pi * x[0]) / 3)
    coupling = (
        a * b + ufl.cos(b) + div(grad(c)) ** 2 / 500 + slope(b) / 50 + (slope(c) - 1) ** 2 / 90
    )
    energy = double_well(a) + (coupling + b * div(grad(c)) / 100) * dx
    mobility = [[1 + b**2, -0.3, 0], [-0.3, 0.5, 0], [0, 0, 2 + a]]
    return eop.GradientFlow(energy, [a, b, c], conserved=[True, True, False], mobility=mobility)


def forced(t):
    """Data that change in time: a coefficient, a source, and a velocity with an open inlet."""
    c = square()
    d, x = sibling(c, lambda x: x[0]), ufl.SpatialCoordinate(c.function_space.mesh)
    time = fem.Constant(c.function_space.mesh, 0.0)
    t.append(lambda now: setattr(time, "value", 100 * now))
    t.append(lambda now: depth.x.array.fill(1 + 50 * now))
    depth = sibling(c, lambda x: 1 + 0 * x[0])
    energy = ((c**2 - depth) ** 2 + d**2 * ufl.cos(time) + (slope(c) + slope(d)) / 50) * dx
    return eop.GradientFlow(
        energy,
        [c, d],
        conserved=[True, False],
        mobility=[ufl.as_matrix([[0.2, 0.05], [0.05, 0.1]]), 1],
        source=[(c * d + time * x[0]) * dx + d * ends(c.function_space.mesh)(2), d.dx(0) * time],
        velocity=ufl.as_vector([2 + time, x[0]]),
    )


def walls(t):
    """Walls and overlapping regions, on simplices."""
    c = field(CellType.triangle, 4, 2)
    mesh = c.function_space.mesh
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)

    def halves(axis):
        tags = (compute_midpoints(mesh, 2, cells)[:, axis] > 0.5).astype(np.int32)
        return ufl.Measure("dx", domain=mesh, subdomain_data=meshtags(mesh, 2, cells, tags))

    energy = double_well(c) + c**4 * halves(0)(1) + c**3 * ends(mesh)(1) + c**2 * ds
    energy += (c * ufl.dot(grad(c), ufl.FacetNormal(mesh))) ** 2 / 100 * ds
    return eop.GradientFlow(energy, c, conserved=True, source=c * halves(1)(0))


def dirichlet(t):
    """Moving values for φ on one wall and for μ on the other. The start does not fit them."""
    c = field(cells=8)
    value, potential = (fem.Constant(c.function_space.mesh, start) for start in (0.5, 0.1))
    t.append(lambda now: setattr(value, "value", 0.5 + 9 * now))
    t.append(lambda now: setattr(potential, "value", 0.1 - 20 * now))
    conditions = {"bcs": held(c, value, 0), "mu_bcs": held(c, potential, 1)}
    return eop.GradientFlow(double_well(c), c, conserved=True, **conditions)


def ramped(t):
    """A value for φ that fits the start, and then moves."""
    c = field(cells=8)
    value = fem.Constant(c.function_space.mesh, 0.6)
    t.append(lambda now: setattr(value, "value", 0.6 + 9 * now))
    return eop.GradientFlow(double_well(c), c, conserved=True, bcs=held(c, value, 0))


def clamped(t):
    c = field(cells=8, degree=3)
    return eop.molecular_beam_epitaxy(c, epsilon=0.1, bcs=held(c, 0.6, 0, 1))


def repaired(t):
    """A kink, a mobility that is cut off at 0, and a held wall without any."""
    c = field(cells=10, values=lambda x: 1.2 * np.maximum(2 * x[0] - 1, 0))
    energy = (ufl.sqrt(c**2) ** 3 + slope(c) / 1000) * dx
    return eop.GradientFlow(energy, c, mobility=c * (1 - c), bcs=held(c, 0.0, 0))


def at_points(t):
    """Coefficients on a quadrature element."""
    c = field(cells=6)
    element = basix.ufl.quadrature_element("interval", degree=5)
    w = fem.Function(fem.functionspace(c.function_space.mesh, element))
    w.x.array[:] = 1 + w.function_space.tabulate_dof_coordinates()[:, 0]
    energy = (w * c**4) * dx + double_well(c)
    return eop.GradientFlow(energy, c, conserved=True, mobility=w, source=w * c)


def constrained(t):
    """A linear constraint, and one with a slope, a Laplacian and a wall."""
    c = field(cells=8, degree=3)
    bent = (slope(c) + div(grad(c)) ** 2 / 1e3 + ufl.cos(c)) * dx + c**2 * ds
    energy = double_well(c) + div(grad(c)) ** 2 / 1e4 * dx
    return eop.GradientFlow(energy, c, constraints=[c * dx, bent])


def axisymmetric(t):
    """A weight, with a Laplacian, a wall, a source, a velocity and a constraint."""
    c = field(cells=8, degree=3)
    r = ufl.SpatialCoordinate(c.function_space.mesh)[0]
    energy = double_well(c) + div(grad(c)) ** 2 / 1e4 * dx + c**4 * ds
    keywords = {"source": c * dx + r * ds, "velocity": r, "constraints": [c**2 * dx]}
    return eop.GradientFlow(energy, c, conserved=True, weight=2 * np.pi * r, **keywords)


def relaxed(build):
    def flow(t):
        return build()

    flow.__name__ = build.__name__
    return flow


def gripped(t):
    """A moving grip, and a mobility and a source that depend on the displacement."""
    c = field(cells=8)
    u, grip = relaxing.scalar(c), fem.Constant(c.function_space.mesh, 0.1)
    t.append(lambda now: setattr(grip, "value", 0.1 + 9 * now))
    energy = double_well(c) + (2 + c) * (u.dx(0) - c) ** 2 * dx + u**2 * ds
    keywords = {"mobility": 1 + u**2, "source": u.dx(0), "bcs": held(c, 0.6, 0)}
    return eop.GradientFlow(energy, c, equilibrium=u, equilibrium_bcs=held(u, grip, 1), **keywords)


def solidifying(t):
    """Frozen values and slopes, rates in sources and in a flux, and a capacity."""
    c = square()
    U, drift = sibling(c, lambda x: x[0] * x[1] / 3), fem.Constant(c.function_space.mesh, 0.0)
    t.append(lambda now: setattr(drift, "value", 100 * now))
    coupled = eop.frozen(U) * (c - c**3 / 3) + eop.frozen(1 + slope(c) / 50) * slope(U) / 10
    latent = (1 + U) * eop.rate(c) / 2 + (0.3 + c / 4) * eop.rate(U)
    return eop.GradientFlow(
        double_well(c) + coupled * dx,
        [c, U],
        source=[None, latent * dx + eop.rate(c) / 20 * ds],
        flux=[ufl.as_vector([drift * c**2, 0]), eop.rate(c) * grad(c) / 9 - (1 + U**2) * grad(U)],
    )


def viscous(t):
    """A slope of a rate, a frozen Laplacian, a frozen displacement, a weight and a constraint."""
    c = field(cells=8, degree=3)
    u, r = relaxing.scalar(c), ufl.SpatialCoordinate(c.function_space.mesh)[0]
    coupled = (u - eop.frozen(c)) ** 2 + slope(u) / 9 + eop.frozen(u**2 + div(grad(c)) / 99) * c
    keywords = {"equilibrium": u, "weight": 1 + r, "constraints": [c**2 * dx]}
    flux = -grad(eop.rate(c)) / 100
    return eop.GradientFlow(double_well(c) + coupled * dx, c, conserved=True, flux=flux, **keywords)


def noisy(t):
    """With a bound, a value that does not fit the start, and a mobility that varies."""
    c = field(cells=8)
    keywords = {"mobility": 1 + c**2, "temperature": 1e-3, "bcs": held(c, 0.5, 0)}
    return eop.GradientFlow(double_well(c), c, conserved=True, bounds=(-0.4, None), **keywords)


def reacting(t):
    """Stiff sources. One feeds on itself in a part of the domain, and is explicit there."""
    a = field(cells=8)
    b, x = sibling(a, lambda x: x[0] / 2), ufl.SpatialCoordinate(a.function_space.mesh)[0]
    exchange = 900 * (b - ufl.sinh(a))
    sources = [exchange * dx - 90 * a * ds, -exchange + 2000 * x**8 * (b - b**3)]
    return eop.GradientFlow(double_well(a) + slope(b) * dx, [a, b], source=sources)


def held_component(m, index, value, wall):
    mesh, part = m.function_space.mesh, m.function_space.sub(index)
    facets = ends(mesh).subdomain_data().find(1 + wall)
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    dofs = fem.locate_dofs_topological(part, mesh.topology.dim - 1, facets)
    return [fem.dirichletbc(value, dofs, part)]


def polar(t):
    """A vector beside a scalar and a potential, with a matrix mobility, and driven in every way."""
    c = square()
    p, psi = tensor(c, lambda x: [x[0] / 2, ufl.cos(2 * np.pi * x[1])]), relaxing.scalar(c)
    energy = double_well(c) + ((ufl.dot(p, p) - c) ** 2 + (slope(p) + div(p) ** 2) / 50) * dx
    energy += (ufl.dot(p, grad(psi)) - slope(psi) - psi**2 + eop.frozen(p[1]) * c) * dx
    return eop.GradientFlow(
        energy,
        [p, c],
        mobility=[ufl.as_matrix([[1 + c**2, 0.3], [0.3, 0.5]]), 1],
        bcs=[held_component(p, 0, 0.0, 0), []],
        source=[c * ufl.perp(p) + eop.rate(p) / 4, ufl.dot(p, eop.rate(p)) / 9],
        flux=[ufl.outer(p, grad(c)) / 99, None],
        velocity=[ufl.as_vector([0, 1 + c]), None],
        equilibrium=psi,
    )


def nematic(t):
    """A conserved symmetric tensor with a Laplacian, a reservoir and a constraint."""
    c = field(cells=8, degree=3)
    Q = tensor(c, lambda x: [[x[0], x[0] ** 2], [x[0] ** 2, ufl.cos(3 * x[0])]], "Q", True)
    bulk = (ufl.inner(Q, Q) - 1) ** 2 + ufl.tr(Q * Q * Q) / 3
    return eop.GradientFlow(
        (bulk + slope(Q) / 50 + div(grad(Q)) ** 2 / 1e4) * dx,
        Q,
        conserved=True,
        mobility=0.1 + Q[0, 1] ** 2,
        mu_bcs=held_component(Q, 1, 0.2, 1),
        source=ufl.as_matrix([[0, Q[0, 0]], [1, Q[1, 0]]]),
        constraints=[ufl.det(Q) * dx],
    )


def walled_in(t):
    """A conserved obstacle under a moving bound, with a reservoir, a wall and a velocity."""
    c = field(cells=16, degree=1, values=lambda x: np.clip(5 * x[0] - 2, 0, 1))
    high = fem.Constant(c.function_space.mesh, 1.0)
    t.append(lambda now: setattr(high, "value", 1 - 9 * now))
    keywords = {"bcs": held(c, 0.0, 0), "mu_bcs": held(c, 0.1, 1), "velocity": 1 + c}
    return eop.GradientFlow(obstacle(c, 0.01), c, conserved=True, bounds=(0, high), **keywords)


def damaged(t):
    """An irreversible field with a displacement, a rate, a flux and a weight, beside a free one."""
    d = field(cells=12, degree=1, values=lambda x: np.clip(3 * x[0] - 1.5, 0, 1))
    c, u, r = sibling(d, wavy), relaxing.scalar(d), ufl.SpatialCoordinate(d.function_space.mesh)[0]
    energy = ((1.1 - d) ** 2 * slope(u) + (u - r) ** 2 + d / 9 + eop.frozen(c) * d / 9) * dx
    return eop.GradientFlow(
        energy + slope(d) / 99 * dx + double_well(c),
        [d, c],
        mobility=[50 * (2 + c), 1],
        bounds=[(0, 1), None],
        irreversible=[True, False],
        source=[None, eop.rate(d)],
        flux=[None, d * c],
        equilibrium=u,
        equilibrium_bcs=held(u, 2.0, 1),
        weight=1 + r,
    )


def phases(t):
    """Steinbach's energy on a periodic mesh, with a volume kept and a phase held at a wall."""
    like = field(CellType.quadrilateral, 6, 1, periodic=(False, True))
    a = sibling(like, lambda x: np.clip(3 * x[0] - 1, 0, 1), "a")
    b = sibling(like, lambda x: np.clip(2 - 3 * x[0], 0, 1) * np.sin(np.pi * x[1]) ** 2, "b")
    c = sibling(like, wavy)
    c.x.array[:] = np.maximum(1 - a.x.array - b.x.array, 0)
    pairs = [(a, b), (a, c), (b, c)]
    density = sum(p * q - ufl.dot(grad(p), grad(q)) / 50 for p, q in pairs) + 3 * a * b * c
    return eop.GradientFlow(
        density * dx,
        [a, b, c],
        mobility=[9, 20, 30],
        bcs=[held(a, 0.0, 0), [], []],
        bounds=(0, None),
        constraints=[b * dx, ufl.eq(a + b + c, 1)],
    )


def magnet(t):
    """A vector of a given length with a Laplacian, beside a conserved field with bounds."""
    c = field(cells=6, degree=3, values=lambda x: np.clip(2 * x[0], 0, 1))
    m, length = tensor(c, lambda x: [x[0], 1 - x[0] ** 2]), fem.Constant(c.function_space.mesh, 1.0)
    t.append(lambda now: setattr(length, "value", 1 + 5 * now))
    energy = (slope(m) / 9 + div(grad(m)) ** 2 / 1e4 + c * m[0] ** 2) * dx + obstacle(c, 0.01)
    constraints = [ufl.eq(ufl.dot(m, m), length**2)]
    keywords = {"bounds": [None, (0, 1)], "conserved": [False, True]}
    return eop.GradientFlow(energy, [m, c], constraints=constraints, **keywords)


def swollen(t):
    """Finite strain under a moving grip, with a bounded conserved field."""
    c = square(1)
    u, grip = relaxing.vector(c), fem.Constant(c.function_space.mesh, (0.2, 0.1))
    t.append(lambda now: setattr(grip, "value", (0.2 + 9 * now, 0.1)))
    bcs = [relaxing.hold(u, np.zeros(2)), relaxing.hold(u, grip, at=1)]
    energy = double_well(c) + relaxing.neo_hooke(u, 1 + 0.3 * c) * dx
    keywords = {"conserved": True, "mobility": 0.1, "bounds": (-0.4, None)}
    return eop.GradientFlow(energy, c, equilibrium=u, equilibrium_bcs=bcs, **keywords)


def reactive(t):
    """A potential with Butler-Volmer kinetics, beside two local values and their multiplier."""
    c = field(cells=8)
    psi, a, b, tie = (relaxing.scalar(c, name) for name in ("psi", "a", "b", "tie"))
    density = a**2 + ufl.cosh(b - 1) + tie * (c - (a + b) / 2) - slope(psi) - ufl.cosh(psi - 3 * c)
    unknowns = [psi, a, b, tie]
    return eop.GradientFlow(double_well(c) + density * dx, c, source=psi, equilibrium=unknowns)


FLOWS = {
    swollen: list(PATHS),
    reactive: list(PATHS),
    walled_in: list(PATHS),
    damaged: list(PATHS),
    phases: list(PATHS),
    magnet: list(PATHS),
    polar: list(PATHS),
    nematic: ["box", *LU],
    solidifying: list(PATHS),
    viscous: list(PATHS),
    noisy: list(PATHS),
    **{relaxed(build): list(PATHS)[build is relaxing.dielectric :] for build in relaxing.EVERY},
    gripped: list(PATHS),
    axisymmetric: list(PATHS),
    constrained: list(PATHS),
    mixture: list(PATHS),
    several: list(PATHS),
    forced: list(PATHS),
    walls: [*LU, "multigrid"],
    dirichlet: list(PATHS),
    ramped: ["box", *LU],
    clamped: ["box", *LU],
    repaired: LU,
    at_points: LU,
}


def paths_for(build):
    """On several ranks, a line is no box."""
    mesh = build([])._problem.space.mesh
    is_cut_line = mesh.comm.size > 1 and mesh.topology.dim == 1
    return [path for path in FLOWS[build] if not (path == "box" and is_cut_line)]


def start(build, dt=1e-3, **keywords):
    updates = []
    flow = build(updates)
    return flow, eop.Stepper(
        flow, dt, before_step=lambda t: [update(t) for update in updates], **keywords
    )
