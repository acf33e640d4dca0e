"""A picture of grains, with a colour for each order parameter."""

from mpi4py import MPI

import pyvista
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.tri import Triangulation


def draw_grains(folder, names, times):
    """Colour the places where each of the fields `names` exceeds ½, in the frames at `times`."""
    if MPI.COMM_WORLD.rank != 0:
        return
    reader = pyvista.get_reader(folder / "fields.pvd")
    figure = Figure(figsize=(3.6 * len(times), 4.1), dpi=130, layout="constrained")
    for axes, t in zip(figure.subplots(1, len(times), squeeze=False)[0], times, strict=True):
        reader.set_active_time_value(t)
        frame = reader.read()[0]
        triangles = Triangulation(*frame.points[:, :2].T)
        for i, name in enumerate(names):
            axes.tricontourf(triangles, frame[name], [0.5, 2], colors=f"C{i}")
        axes.set(title=f"t = {t:g}", xlabel="x", ylabel="y", aspect="equal", facecolor="0.93")
    keys = [Patch(color=f"C{i}", label=rf"$\eta_{i + 1} > 0.5$") for i in range(len(names))]
    figure.legend(handles=keys, loc="outside lower center", ncols=2 * len(times), frameon=False)
    figure.savefig(folder / "grains.png")
