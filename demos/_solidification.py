"""What the demos of solidification share. φ is 1 in the solid and −1 in the liquid."""

import numpy as np
from dolfinx import fem
from scipy.optimize import brentq
from ufl import dx, grad, inner

import fem_eop as eop

# With λ = D/0.6267, the interface is in local equilibrium (Karma and Rappel, 1998).
A2 = 0.6267


def fourfold(phi, strength):
    """1 + strength·cos 4θ for the angle θ of ∇φ, and 1 where φ is flat."""
    x, y = phi.dx(0) ** 2, phi.dx(1) ** 2
    return 1 + strength * (x**2 - 6 * x * y + y**2) / ((x + y) ** 2 + 1e-6)


def free_energy(phi, width, drive):
    """The density of an interface of this width, which a negative `drive` pushes into the melt."""
    well, tilt = phi**4 / 4 - phi**2 / 2, phi - 2 * phi**3 / 3 + phi**5 / 5
    return width**2 / 2 * inner(grad(phi), grad(phi)) + well + drive * tilt


def melt(mesh, D, undercooling, prisms=False):
    """The flow of a pure melt with the diffusivity D, and a seed of radius 8 at the origin.

    With `prisms` it is PRISMS-PF's variant: a sharper seed, and a for a² before ∂φ/∂t.
    """
    edge, power = (0.5, 1) if prisms else (np.sqrt(2), 2)
    space = fem.functionspace(mesh, ("Lagrange", 4))
    phi, U = fem.Function(space, name="phi"), fem.Function(space, name="U")
    phi.interpolate(lambda x: -np.tanh((np.hypot(x[0], x[1]) - 8) / edge))
    U.x.array[:] = -undercooling

    # The temperature U drives the interface, but is frozen there: heat only diffuses.
    a = fourfold(phi, 0.05)
    solid = free_energy(phi, a, D / A2 * eop.frozen(U))
    return eop.GradientFlow(
        (solid + D / 2 * inner(grad(U), grad(U))) * dx,
        [phi, U],
        mobility=[1 / a**power, 1],
        source=[None, eop.rate(phi) / 2],
    )


def tip(phi, length):
    """Where φ passes through 0 on the x axis."""
    x = np.linspace(0, length, 2 * round(length))
    first = np.argmax(eop.probe(phi, np.outer(x, [1, 0])) < 0)
    near = np.linspace(x[first - 1], x[first], 6)
    curve = np.polynomial.Polynomial.fit(near, eop.probe(phi, np.outer(near, [1, 0])), 3)
    return brentq(curve, near[0] - 0.1, near[-1] + 0.1)
