"""The whole crystal, by mirroring the quarter that adaptive_dendrite.py has computed."""

from itertools import product

import numpy as np
import pyvista
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation


def draw_whole(folder):
    """The last frame in a results folder, as whole.png there."""
    reader = pyvista.get_reader(folder / "fields.pvd")
    reader.set_active_time_value(t := reader.time_values[-1])
    grid = reader.read()[0]
    x, phi, U = np.asarray(grid.points[:, :2]), grid["phi"], grid["U"]
    cells = x[grid.cell_connectivity.reshape(grid.n_cells, -1)[:, :3]]
    reach = 1.2 * x[phi > 0].max()

    figure = Figure(figsize=(9.6, 4.5), dpi=140, layout="constrained")
    crystal, heat = figure.subplots(1, 2)
    for mirror in product((1, -1), repeat=2):
        nodes = Triangulation(*(x * mirror).T)
        # Unsmoothed edges leave no hairline between the quarters.
        crystal.tricontourf(nodes, phi, [0, 2], colors="#f2b134", antialiased=False)
        colours = heat.tripcolor(nodes, U, shading="gouraud", cmap="inferno")
        heat.tricontour(nodes, phi, [0], colors="black", linewidths=0.5)
    crystal.add_collection(PolyCollection(cells, fc="none", ec="#1b3a63", lw=0.18))
    titles = f"The crystal at t = {t:g}, and the mesh", "The temperature"
    for axes, title in zip(figure.axes, titles, strict=True):
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", xticks=[], yticks=[])
        axes.set_title(title)
    crystal.set_facecolor("#eef4fb")
    figure.colorbar(colours, cax=heat.inset_axes((1.03, 0, 0.04, 1)), label="U")
    figure.savefig(folder / "whole.png", bbox_inches="tight")
