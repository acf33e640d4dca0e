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
        k = np.pi * np.arange(modes) / side
        self.k2 = k[:, None] ** 2 + k**2

    def to_modes(self, values):
        return fft.dctn(values)

    def to_values(self, modes):
        return fft.idctn(modes)
