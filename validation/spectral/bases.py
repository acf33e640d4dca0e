"""Modes on a square, in which −Δ is a multiplication by `k2`."""

import numpy as np
from scipy import fft


class Fourier:
    """The modes of a periodic square, and evenly spaced points from its corner."""

    def __init__(self, lower, upper, modes):
        side = upper - lower
        line = lower + side * np.arange(modes) / modes
        self.x, self.y = np.meshgrid(line, line, indexing="ij")
        self.area = side**2
        self.kx = 2 * np.pi * fft.fftfreq(modes, side / modes)[:, None]
        self.ky = 2 * np.pi * fft.rfftfreq(modes, side / modes)
        self.k2 = self.kx**2 + self.ky**2

    def to_modes(self, values):
        return fft.rfft2(values)

    def to_values(self, modes):
        return fft.irfft2(modes, self.x.shape)

    def at(self, modes, x, y):
        """The field at any points."""
        kx, ky = self.kx[:, 0], self.ky
        counted = modes * np.where(ky > 0, 2, 1) / self.x.size
        along = np.exp(1j * np.outer(x - self.x[0, 0], kx)) @ counted
        return np.sum(along * np.exp(1j * np.outer(y - self.y[0, 0], ky)), axis=1).real

    def gradient(self, modes):
        return self.to_values(1j * self.kx * modes), self.to_values(1j * self.ky * modes)

    def divergence(self, along_x, along_y):
        return 1j * (self.kx * self.to_modes(along_x) + self.ky * self.to_modes(along_y))


class Cosine:
    """The modes of a square with no flux through its sides, and the centres of its cells."""

    def __init__(self, lower, upper, modes):
        side = upper - lower
        line = lower + side * (np.arange(modes) + 0.5) / modes
        self.x, self.y = np.meshgrid(line, line, indexing="ij")
        self.area = side**2
        self._lower, self._k = lower, (k := np.pi * np.arange(modes) / side)
        self.k2 = k[:, None] ** 2 + k**2

    def to_modes(self, values):
        return fft.dctn(values)

    def to_values(self, modes):
        return fft.idctn(modes)

    def at(self, modes, x, y):
        """The field at any points."""
        shares = np.where(self._k > 0, 1, 0.5) / len(self._k)
        first, second = (shares * np.cos(np.outer(z - self._lower, self._k)) for z in (x, y))
        return np.sum(first @ modes * second, axis=1)
