"""The eigenvectors of −d²/dx² on one axis of spectral elements.

`forward` transforms the first axis of a 2D array and makes it the last; `back` undoes that.
"""

import basix
import numpy as np
from scipy import fft, linalg

from fem_eop.flow.rules import make_rule

# Measured numbers of nodes from which FFTs beat a dense product.
_PERIODIC_FFT, _MIRRORED_FFT = 150, 1500
_LARGEST_DENSE = 4000


def _cell_matrices(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal mass matrix and the stiffness matrix of the unit cell, nodes left to right."""
    interval = basix.CellType.interval
    rule = make_rule(interval, degree, None, on_boundary=False)
    points, weights = rule.points[0], rule.weights[0]
    order = np.argsort(points[:, 0])
    element = basix.create_element(
        basix.ElementFamily.P, interval, degree, basix.LagrangeVariant.gll_warped
    )
    values, slopes = element.tabulate(1, points[order])[..., 0]
    slopes = slopes[:, values.argmax(axis=1)]
    return weights[order], slopes.T @ (weights[order, None] * slopes)


def _diagonalised(mass: np.ndarray, stiffness: np.ndarray) -> tuple[np.ndarray, ...]:
    """The eigenvalues, and the matrices to and from the eigenvectors' coefficients."""
    root = np.sqrt(mass)
    eigenvalues, vectors = np.linalg.eigh(stiffness / np.outer(root, root))
    forward = np.ascontiguousarray(vectors.conj().mT * root)
    return np.maximum(eigenvalues, 0).ravel(), forward, vectors / root[:, None]


class DenseAxis:
    """Any cell widths, by a dense matrix."""

    def __init__(self, widths: np.ndarray, degree: int, periodic: bool) -> None:
        self.size = len(widths) * degree + (not periodic)
        cell_mass, cell_stiffness = _cell_matrices(degree)
        nodes = (degree * np.arange(len(widths))[:, None] + np.arange(degree + 1)) % self.size
        mass, stiffness = np.zeros(self.size), np.zeros((self.size, self.size))
        np.add.at(mass, nodes, np.outer(widths, cell_mass))
        where = (nodes[:, :, None], nodes[:, None, :])
        np.add.at(stiffness, where, cell_stiffness / widths[:, None, None])
        self.eigenvalues, self._forward, self._back = _diagonalised(mass, stiffness)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return values.T @ self._forward.T

    def back(self, values: np.ndarray) -> np.ndarray:
        return self._back @ values.T


class WeightedAxis(DenseAxis):
    """Any matrices of mass and stiffness, such as those of a radius."""

    def __init__(self, mass: np.ndarray, stiffness: np.ndarray) -> None:
        self.size = len(mass)
        root = np.sqrt(mass.diagonal())
        units = np.outer(root, root)
        eigenvalues, vectors = linalg.eigh(stiffness / units, mass / units)
        self.eigenvalues, self._back = np.maximum(eigenvalues, 0), vectors / root[:, None]
        self._forward = self._back.T @ mass
        self.inverse_mass = np.linalg.inv(mass / units) / units


class FourierAxis:
    """Equal cells: an FFT across them leaves one small matrix for each wave number.

    A no-flux axis is half of a periodic one with mirrored values.
    """

    def __init__(self, widths: np.ndarray, degree: int, periodic: bool, is_real: bool) -> None:
        self.size = len(widths) * degree + (not periodic)
        self._cells, self._degree = len(widths) * (1 if periodic else 2), degree
        self._periodic = periodic
        self._fft, self._inverse = (fft.rfft, fft.irfft) if is_real else (fft.fft, fft.ifft)
        waves = (fft.rfftfreq if is_real else fft.fftfreq)(self._cells)
        # A cell's last node is the first of the next, whose value differs by a phase.
        spread = np.tile(np.eye(degree + 1, degree, dtype=complex), (len(waves), 1, 1))
        spread[:, -1, 0] = np.exp(2j * np.pi * waves)
        mass, stiffness = _cell_matrices(degree)
        mass = np.append(mass[0] + mass[-1], mass[1:-1]) * widths[0]
        stiffness = spread.conj().mT @ stiffness @ spread / widths[0]
        self.eigenvalues, self._forward, self._back = _diagonalised(mass, stiffness)

    def forward(self, values: np.ndarray) -> np.ndarray:
        if not self._periodic:
            values = np.concatenate([values, values[-2:0:-1]])
        waves = self._fft(values.reshape(self._cells, self._degree, -1), axis=0)
        if self._degree == 1:
            return waves[:, 0].T
        modes = np.empty((waves.shape[2], len(waves), self._degree), complex)
        np.matmul(waves.mT, self._forward.mT, out=modes.swapaxes(0, 1))
        return modes.reshape(len(modes), -1)

    def back(self, values: np.ndarray) -> np.ndarray:
        waves = values.reshape(len(values), -1, self._degree).transpose(1, 2, 0)
        if self._degree > 1:
            waves = self._back @ waves
        result = self._inverse(waves, self._cells, axis=0, overwrite_x=True)
        return result.reshape(-1, len(values))[: self.size]


def axis_transforms(
    widths: list[np.ndarray], degree: int, periodic: list[bool]
) -> dict[int, DenseAxis | FourierAxis] | None:
    """The cheapest transform of each axis, dense ones first while the data are still real."""
    wants_fft = [
        np.ptp(cells) <= 1e-8 * cells[0]
        and len(cells) * degree >= (_PERIODIC_FFT if glued else _MIRRORED_FFT)
        for cells, glued in zip(widths, periodic, strict=True)
    ]
    dense = [axis for axis, wanted in enumerate(wants_fft) if not wanted]
    if any(len(widths[axis]) * degree > _LARGEST_DENSE for axis in dense):
        return None
    axes: dict[int, DenseAxis | FourierAxis] = {
        axis: DenseAxis(widths[axis], degree, periodic[axis]) for axis in dense
    }
    for axis in np.flatnonzero(wants_fft).tolist():
        axes[axis] = FourierAxis(widths[axis], degree, periodic[axis], len(axes) == len(dense))
    return axes
