"""Pictures of a polycrystal, whose atoms are too many to draw one by one."""

import numpy as np
from figures import new_panels, read_frames
from matplotlib.figure import Figure
from scipy import fft

_LIQUID_GREY = "0.93"
# In radians for each unit of length, about the lattice's wave number of 1.
_BANDWIDTH = 0.2


def orientation(image, side):
    """At each point, the turn of a triangular lattice in degrees, and how strong the lattice is.

    The field is filtered for waves in each direction, and the directions are averaged modulo 60°.
    """
    values = image[:-1, :-1]  # The last row and column repeat the first.
    k = 2 * np.pi * fft.fftfreq(len(values), np.ptp(side) / len(values))
    waves, modes, order = k + 1j * k[:, None], fft.fft2(values - values.mean()), 0
    for angle in np.linspace(0, np.pi, 24, endpoint=False):
        near = np.exp(-(abs(waves - np.exp(1j * angle)) ** 2) / (2 * _BANDWIDTH**2))
        order += abs(fft.ifft2(near * modes)) ** 2 * np.exp(6j * angle)
    # A row of atoms along x has its waves at 30°, 90° and 150°.
    return np.degrees(np.angle(-order)) / 6, np.sqrt(abs(order))


def maps(folder, run):
    """Draw each field of `run`, with the crystals coloured by their orientation."""
    side, frames = read_frames(folder, run)
    figure, panels = new_panels(len(frames), height=3.4)
    for axes, (t, image) in zip(panels, frames.items(), strict=True):
        picture = _paint(axes, image, side)
        axes.set_title(f"{run}, t = {t}")
    _add_bar(figure, picture, panels)
    figure.savefig(folder / f"fields_{run}.png", dpi=100)


def boundary(folder, run, where):
    """Draw the last field's grains, and its atoms about `where`, in shares of the side."""
    side, frames = read_frames(folder, run)
    t, image = frames.popitem()
    figure = Figure(figsize=(10.4, 4.5), layout="constrained")
    whole, detail = figure.subplots(1, 2)
    _add_bar(figure, _paint(whole, image, side), whole, location="left")
    half = np.ptp(side) / (len(image) - 1) / 2  # A value belongs in the middle of its pixel.
    extent = (side[0] - half, side[1] + half) * 2
    atoms = detail.imshow(image, "Greys", extent=extent, origin="lower", interpolation="bicubic")
    x, y = side[0] + np.ptp(side) * where[:, None] + np.array([-1, 1]) * min(60, np.ptp(side) / 5)
    detail.set(xlim=x, ylim=y, title="Where two grains meet")
    whole.set_title(f"{run}, t = {t}")
    whole.indicate_inset_zoom(detail, edgecolor="black", alpha=1)
    figure.colorbar(atoms, label="φ")
    figure.savefig(folder / "grain_boundary.png", dpi=110)


def _paint(axes, image, side):
    turn, strength = orientation(image, side)
    axes.set_facecolor(_LIQUID_GREY)
    return axes.imshow(
        turn,
        "hsv",
        clim=(-30, 30),
        alpha=(strength / strength.max()).clip(0, 1) ** 2,
        extent=(*side, *side),
        origin="lower",
        interpolation_stage="rgba",
    )


def _add_bar(figure, picture, axes, **keywords):
    figure.colorbar(picture, ax=axes, label="turn of the lattice (degrees)", aspect=30, **keywords)
