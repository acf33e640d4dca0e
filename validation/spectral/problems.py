"""The reference problems. They are written out again here, so that a slip in a demo would show."""

import numpy as np
from scipy.spatial import KDTree

from validation.spectral.bases import Cosine, Fourier
from validation.spectral.integrate import Flow

EPSILON = 0.01


def pfhub_1b(modes):
    basis = Cosine(0, 200, modes)
    x, y = basis.x, basis.y
    ripples = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    ripples += np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y)
    return _mixture(basis, ripples)


def periodic_mixture(modes):
    basis = Fourier(0, 200, modes)
    x, y = np.pi / 100 * basis.x, np.pi / 100 * basis.y
    ripples = np.cos(3 * x) * np.cos(4 * y) + (np.cos(4 * x) * np.cos(3 * y)) ** 2
    return _mixture(basis, ripples + np.cos(x - 5 * y) * np.cos(2 * x - y))


def star(modes):
    basis = Fourier(-0.5, 0.5, modes)
    radius, angle = np.hypot(basis.x, basis.y), np.arctan2(basis.y, basis.x)
    outline = 1.5 + 1.2 * np.cos(6 * angle) - 2 * np.pi * radius
    return _double_well(basis, outline, alpha0=0.01, G=0.51)


def ellipse(modes):
    basis = Fourier(-0.5, 0.5, modes)
    a, b, angles = np.sqrt(2) / 5, np.sqrt(2) / 10, np.linspace(0, 2 * np.pi, 20_001)
    x, y = basis.x + 0.1, basis.y + 0.1
    rim = KDTree(np.column_stack([a * np.cos(angles), b * np.sin(angles)]))
    to_ellipse = np.copysign(rim.query(np.dstack([x, y]))[0], np.hypot(x / a, y / b) - 1)
    to_circle = np.hypot(basis.x - 0.25, basis.y - 0.25) - 0.1
    return _double_well(basis, np.minimum(to_ellipse, to_circle), alpha0=1e-4, G=basis.k2)


def crystal_seed(modes):
    basis = Fourier(0, 100, modes)
    x, y = basis.x - 50, basis.y - 50
    kx, ky = 0.66 * x, 0.66 * y / np.sqrt(3)
    lattice = np.cos(ky) * np.cos(kx) - np.cos(2 * ky) / 2
    initial = 0.285 + 0.446 * lattice * np.exp(-(((x**2 + y**2) / 225) ** 2))
    quartic = _local(basis, lambda phi: phi**4 / 4, lambda phi: phi * phi * phi)
    return Flow(basis, initial, G=basis.k2, L=(1 - basis.k2) ** 2 - 0.25, shift=0.25, **quartic)


def epitaxy(modes):
    basis = Fourier(-np.pi, np.pi, modes)
    x, y = basis.x, basis.y
    initial = 0.1 * (np.sin(3 * x) * np.sin(3 * y) + np.cos(5 * x) * np.cos(5 * y))

    def density(u):
        along_x, along_y = basis.gradient(u)
        return -np.log1p(along_x**2 + along_y**2) / 2

    def force(u):
        along_x, along_y = basis.gradient(u)
        steepness = 1 + along_x**2 + along_y**2
        return basis.divergence(along_x / steepness, along_y / steepness)

    return Flow(basis, initial, G=0.5, L=0.1**2 * basis.k2**2, density=density, force=force)


def coherent(modes):
    """A uniform cubic crystal: each wave has Khachaturyan's energy, by its direction alone."""
    basis, (c11, c12, c44) = Fourier(0, 64, modes), (250, 150, 100)
    x, y = basis.kx**2, basis.ky**2
    determinant = (c11 * x + c44 * y) * (c44 * x + c11 * y) - (c12 + c44) ** 2 * x * y
    relief = c44 * (x**2 + y**2) + 2 * (c11 - c12 - c44) * x * y
    relief /= np.where(basis.k2 > 0, determinant, 1)
    return _nonlocal(basis, 0.04**2 * (c11 + c12) * (2 - (c11 + c12) * relief))


def copolymer(modes):
    basis = Fourier(0, 64, modes)
    return _nonlocal(basis, 1 / np.where(basis.k2 > 0, 50 * basis.k2, np.inf))


def _mixture(basis, ripples):
    well = _local(
        basis,
        lambda c: 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2,
        lambda c: 20 * (c - 0.3) * (c - 0.5) * (c - 0.7),
    )
    return Flow(basis, 0.5 + 0.01 * ripples, G=5 * basis.k2, L=2 * basis.k2, shift=0.6, **well)


def _nonlocal(basis, symbol):
    """Benchmark 1's mixture, for c − 0.5, with `symbol` added to the energy of each wave."""
    x, y = 2 * np.pi / 64 * basis.x, 2 * np.pi / 64 * basis.y
    waves = np.cos(4 * x + 1) + np.cos(4 * y) + np.cos(3 * (x + y) + 2) + np.cos(x - 2 * y)
    well = _local(basis, lambda c: 5 * (c**2 - 0.04) ** 2, lambda c: 20 * c * (c**2 - 0.04))
    return Flow(basis, 0.02 * waves, G=5 * basis.k2, L=2 * basis.k2 + symbol, shift=0.6, **well)


def _double_well(basis, distance, alpha0, G):
    height = alpha0 / EPSILON**2
    well = _local(
        basis, lambda phi: height * (phi**2 - 1) ** 2 / 4, lambda phi: height * phi * (phi**2 - 1)
    )
    initial = np.tanh(distance / (np.sqrt(2) * EPSILON))
    return Flow(basis, initial, G=G, L=alpha0 * basis.k2, shift=0.75 * height, **well)


def _local(basis, density, derivative):
    """A density that depends on φ alone, as keywords of `Flow`."""
    return {
        "density": lambda u: density(basis.to_values(u)),
        "force": lambda u: basis.to_modes(derivative(basis.to_values(u))),
    }
