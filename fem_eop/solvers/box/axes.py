"""The eigenvectors of −d²/dx² on one axis of spectral elements.

They have a mean square of 1, and vanish at the ends that are held. An axis may have a few more
modes than nodes: those are 0 everywhere.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import basix
import numpy as np
from scipy import fft, linalg

from fem_eop import _sizes
from fem_eop.flow.rules import make_rule
from fem_eop.native.lines import Chain, Factor, Lines

type Held = tuple[bool, bool]
type Transform = Callable[[np.ndarray, Any, Lines, Lines], np.ndarray]


class Axis(NamedTuple):
    """`forward` takes lines of values to the modes' coefficients, and `back` undoes that."""

    eigenvalues: np.ndarray
    forward: Transform
    back: Transform


def spectral_axis(
    widths: np.ndarray, degree: int, periodic: bool, held: Held, is_alone: bool
) -> Axis | None:
    """None if the cells are unequal, and too many."""
    if not np.ptp(widths):
        return _wave_axis(len(widths), float(widths[0]), degree, periodic, held, is_alone)
    size = len(widths) * degree + (not periodic)
    if size > _sizes.GRADED_AXIS:
        return None
    cell_mass, cell_stiffness = _cell_matrices(degree)
    nodes = (degree * np.arange(len(widths))[:, None] + np.arange(degree + 1)) % size
    mass, stiffness = np.zeros(size), np.zeros((size, size))
    np.add.at(mass, nodes, np.outer(widths, cell_mass))
    where = (nodes[:, :, None], nodes[:, None, :])
    np.add.at(stiffness, where, cell_stiffness / widths[:, None, None])
    return dense_axis(np.diag(mass), stiffness, held)


def dense_axis(mass: np.ndarray, stiffness: np.ndarray, held: Held) -> Axis:
    """For any matrices of mass and stiffness, such as those of a radius."""
    mass, stiffness = mass / mass.sum(), stiffness / mass.sum()
    free, root = slice(int(held[0]), len(mass) - held[1]), np.sqrt(mass.diagonal())
    units = np.outer(root, root)
    eigenvalues, inner = linalg.eigh((stiffness / units)[free, free], (mass / units)[free, free])
    vectors = np.pad(inner, (tuple(map(int, held)), (0, 0))) / root[:, None]
    eigenvalues[0] *= any(held)
    chains = (Chain([Factor.dense(matrix)]) for matrix in (vectors.T @ mass, vectors))
    return Axis(np.maximum(eigenvalues, 0), *chains)


@cache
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


class _Waves(NamedTuple):
    """The waves cos(θx − phase) with θ = 2π `numbers`/`period`, where cell j is [j, j + 1].

    A cell's values are a sum of shapes: its left vertex, and even and odd ones inside. In a mode,
    the vertices and the even shapes follow one wave, and the odd ones its slope.

    Attributes:
        phases: For each shape, family of waves and number, with x counted at the left vertices.
    """

    numbers: np.ndarray
    period: int
    phases: np.ndarray

    def at(self, cells: np.ndarray) -> np.ndarray:
        """The factor of each shape and wave in these cells."""
        angles = 2 * np.pi / self.period * (np.outer(self.numbers, cells) % self.period)
        values = np.cos(angles - self.phases[..., None])
        return values.reshape(len(values), -1, len(cells))

    def summed(self, values: np.ndarray) -> np.ndarray:
        """`at` times values of shape (shapes, cells, lines), by an FFT."""
        spectrum = fft.rfft(values, self.period, axis=1)[:, None, self.numbers]
        return (spectrum * np.exp(1j * self.phases)[..., None]).real

    def spread(self, amplitudes: np.ndarray, cells: int) -> np.ndarray:
        """The transpose of `summed`."""
        weights = np.where(2 * self.numbers % self.period, 0.5, 1) * np.exp(-1j * self.phases)
        terms = amplitudes.reshape(*weights.shape, -1) * weights[..., None]
        spectrum = np.zeros((len(terms), self.period // 2 + 1, terms.shape[-1]), complex)
        spectrum[:, self.numbers] = terms.sum(axis=1)
        return fft.irfft(spectrum, self.period, axis=1, norm="forward")[:, :cells]


def _wave_axis(
    cells: int, width: float, degree: int, periodic: bool, held: Held, is_alone: bool
) -> Axis:
    """Equal cells: three factors, within the cells, across them, and within each wave."""
    shapes, is_odd = _shapes(degree)
    period = cells * (1 if periodic else 2 if held[0] == held[1] else 4)
    numbers = np.arange(period // 2 + 1)[slice(1, None, 2) if held[0] != held[1] else slice(None)]
    families = np.pi / 2 * np.array([0, 1] if periodic else [held[0]])
    centres = np.outer(np.arange(degree) > 0, np.pi * numbers / period)
    phases = families[:, None] + (np.pi / 2 * is_odd[:, None] - centres)[:, None]
    waves = _Waves(numbers, period, phases)
    eigenvalues, vectors = _wave_modes(waves, shapes)

    size, vertices, count = cells * degree + (not periodic), cells + (not periodic), len(vectors)
    nodes = np.arange(vertices * degree).reshape(vertices, degree)
    by_shape, by_wave = (np.arange(degree * n).reshape(degree, n) for n in (vertices, count))
    mass = np.zeros(vertices * degree + 1)
    ends = (degree * np.arange(cells)[:, None] + np.arange(degree + 1)) % size
    np.add.at(mass, ends, np.broadcast_to(_cell_matrices(degree)[0] / cells, ends.shape))
    mass[[0, size - 1]] *= np.logical_not(held)
    within, weighed = (
        Factor(shapes.T * x[nodes][:, None], by_shape.T, np.where(nodes < size, nodes, -1))
        for x in (mass > 0, mass)
    )
    modes = Factor(vectors.mT, np.arange(count * degree).reshape(count, degree), by_wave.T)
    eigenvalues = eigenvalues.ravel() / width**2
    eigenvalues[0] *= any(held)
    if cells < (_sizes.FFT_ON_A_LINE if is_alone else _sizes.FFT_ON_LINES):
        across = Factor(waves.at(np.arange(vertices)), by_wave, by_shape)
        back = [factor.transposed() for factor in (modes, across, within)]
        return Axis(eigenvalues, Chain([weighed, across, modes]), Chain(back))
    spread = partial(waves.spread, cells=vertices)
    return Axis(
        eigenvalues,
        _with_fft([weighed, modes], waves.summed, degree),
        _with_fft([modes.transposed(), within.transposed()], spread, degree),
    )


def _shapes(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """A column for each shape, at a cell's nodes but the last, and which shapes are odd."""
    node, mirror = np.eye(degree), np.eye(degree)[:, -np.arange(degree)]
    is_odd = 2 * np.arange(degree) > degree
    return np.where(is_odd, node - mirror, np.maximum(node, mirror)), is_odd


def _wave_modes(waves: _Waves, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each wave, the eigenvalues on unit cells, and the shapes' shares in each mode."""
    mass, stiffness = _cell_matrices(len(shapes))
    # Over the cells, a wave passes evenly through all phases, unless it is constant or alternates.
    quarter = np.pi / 2 * (2 * waves.numbers % waves.period > 0)
    masses, stiffnesses = 0.0, 0.0
    for phases in (waves.phases, waves.phases + quarter):
        here, beyond = waves._replace(phases=phases).at(np.arange(2)).T
        last = beyond * (np.arange(len(shapes)) == 0)
        cell = np.concatenate([shapes * here[:, None], last[:, None]], axis=1)
        masses = masses + mass @ cell**2 / 2
        stiffnesses = stiffnesses + cell.mT @ stiffness @ cell / 2
    exists = np.greater(masses, 1e-20)
    scales = exists / np.sqrt(np.where(exists, masses, 1))
    scaled = stiffnesses * scales[:, None] * scales[..., None]
    # Shapes that vanish in a wave come last, with no mode.
    largest = np.linalg.eigvalsh(scaled).max()
    eigenvalues, vectors = np.linalg.eigh(
        scaled + 2 * largest * np.eye(len(shapes)) * ~exists[:, None]
    )
    return eigenvalues.clip(0, largest), vectors * scales[..., None]


def _with_fft(
    factors: Sequence[Factor], between: Callable[[np.ndarray], np.ndarray], shapes: int
) -> Transform:
    first, last = (Chain([factor]) for factor in factors)

    def transform(values: np.ndarray, dtype: Any, given: Lines, wanted: Lines) -> np.ndarray:
        values = first(values, dtype, given, Lines.COLUMNS)
        if values.size:
            values = between(values.reshape(shapes, -1, values.shape[1]))
        return last(values, dtype, Lines.COLUMNS, wanted)

    return transform
