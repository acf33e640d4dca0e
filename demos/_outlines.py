"""The outline of a body of revolution, and a picture of several."""

from itertools import product

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

import fem_eop as eop


def snapshot(phi):
    """The points (r, z) of a field, and its values. Rank 0 gets them all."""
    grid = eop.to_pyvista(phi)
    return (grid.points[:, :2].copy(), np.array(grid[phi.name])) if grid.n_points else None


def draw_sections(snapshots, path, half_wave=None):
    """For each title, where φ > 0 in a cut along the axis. The mesh holds a quarter of it.

    A body that repeats along its axis is drawn lying down, over two wavelengths.
    """
    if MPI.COMM_WORLD.rank != 0:
        return
    count, lies = len(snapshots), half_wave is not None
    shape, size = ((count, 1), (6, 1.8 * count)) if lies else ((1, count), (4 * count, 2.8))
    figure = Figure(figsize=size, dpi=110, layout="constrained")
    panels = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False).flat
    for axes, (title, (points, values)) in zip(panels, snapshots.items(), strict=True):
        x, y = points.T[::-1] if lies else points.T
        cells = Triangulation(x, y).triangles
        for a, b, shift in product((1, -1), (1, -1), (-half_wave, half_wave) if lies else [0]):
            axes.tricontourf(a * x + shift, b * y, cells, values, [0, 2], colors="C0")
        axes.set(title=title, aspect="equal", xlabel="rz"[lies], ylabel="zr"[lies])
        axes.label_outer()
    figure.savefig(path)
