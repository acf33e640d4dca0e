"""A field in a rectangle, under the streamlines of the flow that carries it."""

import numpy as np
from scipy.interpolate import griddata

import fem_eop as eop


def draw_in_flow(phi, velocity, path, title):
    figure = eop.plot_field(phi, title=title, cmap="Blues", clim=(-1, 1))
    components = [velocity.sub(axis).collapse() for axis in (0, 1)]
    grids = [eop.to_pyvista(component) for component in components]
    if figure is None:  # Rank 0 draws.
        return
    points = grids[0].points[:, :2]
    x, y = np.linspace(points.min(axis=0), points.max(axis=0), 100).T
    values = np.column_stack([grid.active_scalars for grid in grids])
    u, v = griddata(points, values, (x, y[:, None])).transpose(2, 0, 1)
    speed = np.hypot(u, v)
    width = 0.5 + 1.5 * speed / np.nanmax(speed)
    figure.axes[0].streamplot(x, y, u, v, color="tab:orange", linewidth=width, density=0.9)
    figure.savefig(path, bbox_inches="tight")
