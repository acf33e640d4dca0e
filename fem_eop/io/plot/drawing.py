"""Drawing fields and energies with matplotlib, which needs neither a screen nor OpenGL."""

import io
from collections.abc import Iterable
from itertools import combinations, product
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, TriMesh
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from PIL import Image

from fem_eop.io.plot.pieces import Pieces, arrows, cut, outlines, scalar_of

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#e07b1a", "#8a8a8a"
LIGHT = np.array([-0.35, 0.55, 0.76])  # To the right, upwards, and towards the viewer.
_CREASE_COSINE = 0.5  # 60°, more than the facets of a coarse cylinder turn by.


def literal(text: str) -> str:
    """Text that matplotlib does not take for mathematics."""
    return text.replace("$", r"\$")


def new_figure(width: float, height: float, panels: int = 1) -> tuple[Figure, Any]:
    """A figure that pyplot does not know of, so the user's backend plays no part."""
    figure = Figure(figsize=(width, height), dpi=130, layout="constrained")
    FigureCanvasAgg(figure)
    return figure, figure.subplots(panels)


def camera(view: tuple[float, float]) -> np.ndarray:
    """Its columns point to the right, upwards, and towards the viewer."""
    elevation, azimuth = np.radians(view)
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    toward = np.array([*np.cos(elevation) * np.array([right[1], -right[0]]), np.sin(elevation)])
    return np.column_stack([right, np.cross(toward, right), toward])


def _widened(extremes: np.ndarray) -> tuple[float, float]:
    """Limits that are wide enough that rounding does not show as a pattern."""
    low, high = (float(extremes.min()), float(extremes.max())) if len(extremes) else (0.0, 0.0)
    if high - low > 1e-12 * max(abs(low), abs(high)):
        return low, high
    margin = 0.05 * abs(low) or 1.0
    return low - margin, high + margin


def draw_field(
    grid: Any,
    title: str,
    extremes: np.ndarray,
    clim: tuple[float, float] | None,
    cmap: str,
    view: tuple[float, float],
    isosurface: float | None,
    cells: bool,
) -> Figure:
    """The one field of a grid. The `extremes` are its own, or those of its whole series."""
    name, pieces, (low, high) = scalar_of(grid)[0], cut(grid, isosurface), _widened(extremes)
    if isosurface is not None and not low <= isosurface <= high:
        raise ValueError(
            f"{name!r} never has the value {isosurface}. "
            f"Choose an isosurface from {low:.6g} to {high:.6g}."
        )
    if cells and not pieces.is_flat_in(1 if pieces.is_line else 2):
        raise ValueError(
            "cells=True draws the cells of a straight line or of a plane. For others, use "
            "to_pyvista(u).plot(show_edges=True), or ParaView's Surface With Edges."
        )
    clim = clim or (low, high)
    colours = ScalarMappable(Normalize(*clim), cmap)
    if pieces.is_line and pieces.is_flat_in(1):
        figure, axes = _graph(pieces, name, clim)
    elif isosurface is not None:
        figure, axes = _scene(pieces, None, view)
        level = f"{literal(name)} = {isosurface:g}"
        title = f"{level},  {title}" if title else level
    else:
        is_flat = pieces.is_flat_in(2)
        figure, axes = _map(pieces, colours) if is_flat else _scene(pieces, colours, view)
        width = 0.04 / min(1, _aspect(pieces))
        bar = axes.inset_axes((1 + width, 0, width, 1))
        figure.colorbar(colours, cax=bar, label=literal(name))
        if (rows := arrows(grid)) is not None and clim[1] > 0 and np.any(rows[:, 2:]):
            scale = clim[1] / (np.ptp(pieces.bounds, axis=0).max() / 22)
            style: dict[str, Any] = {"color": "white", "edgecolor": "black", "linewidth": 0.3}
            axes.quiver(*rows.T, angles="xy", scale_units="xy", scale=scale, pivot="mid", **style)
    if cells and pieces.is_line:
        ends = outlines(grid)[:, 0, 0]
        axes.vlines(ends, 0, 0.04, transform=axes.get_xaxis_transform(), color="k", lw=0.5)
    elif cells:
        axes.add_collection(LineCollection(list(outlines(grid)[..., :2]), colors="0.55", lw=0.3))
    axes.set_title(title)
    return figure


def _graph(pieces: Pieces, name: str, clim: tuple[float, float]) -> tuple[Figure, Any]:
    figure, axes = new_figure(6.4, 4)
    segments = np.column_stack([pieces.points[:, 0], pieces.values])[pieces.corners]
    axes.add_collection(LineCollection(list(segments), colors=_BLUE, lw=1.8, capstyle="round"))
    margin = 0.05 * (clim[1] - clim[0])
    axes.set(xlim=pieces.bounds[:, 0], ylim=(clim[0] - margin, clim[1] + margin))
    axes.set(xlabel="x", ylabel=literal(name))
    axes.grid(alpha=0.25)
    return figure, axes


def _aspect(pieces: Pieces) -> float:
    """Width over height of the picture."""
    width, height, _ = pieces.bounds[1] - pieces.bounds[0]
    return float(np.clip(width / height, 0.2, 5)) if pieces.is_flat_in(2) else 1.0


def _map(pieces: Pieces, colours: ScalarMappable) -> tuple[Figure, Any]:
    aspect = _aspect(pieces)
    height = min(4.4, 7 / aspect)
    figure, axes = new_figure(height * aspect + 1.9, height + 0.9)
    _paint(axes, pieces.points[:, :2], pieces.corners, colours.to_rgba(pieces.values))
    margin = 0.03 * np.ptp(pieces.bounds, axis=0) * pieces.is_line
    xlim, ylim, _ = np.column_stack([pieces.bounds[0] - margin, pieces.bounds[1] + margin])
    axes.set(xlim=xlim, ylim=ylim, xlabel="x", ylabel="y")
    axes.set_box_aspect(1 / aspect)  # True to scale, unless the domain would be a sliver.
    return figure, axes


def _paint(axes: Any, xy: np.ndarray, corners: np.ndarray, rgba: Any) -> None:
    """Draw the pieces in order, blending the colours of their corners."""
    if corners.shape[1] == 2:
        middle = rgba[corners].mean(axis=1)
        axes.add_collection(
            LineCollection(list(xy[corners]), colors=middle, lw=3, capstyle="round")
        )
    elif len(corners):
        mesh = TriMesh(Triangulation(xy[:, 0], xy[:, 1], corners), facecolors=rgba)
        mesh.set_rasterized(True)
        axes.add_collection(mesh, autolim=False)


def _scene(
    pieces: Pieces, colours: ScalarMappable | None, view: tuple[float, float]
) -> tuple[Figure, Any]:
    """A lit, parallel projection, painted from the back. Without colours, an isosurface."""
    figure, axes = new_figure(6.2, 5.2)
    centre, size = pieces.bounds.mean(axis=0), np.ptp(pieces.bounds, axis=0).max()
    points = (pieces.points - centre) / size @ camera(view)
    box = (np.array(list(product(*pieces.bounds.T))) - centre) / size @ camera(view)

    if colours is None:
        rgba = np.tile([0.36, 0.62, 0.88, 1.0], (len(points), 1))
    else:
        rgba = np.asarray(colours.to_rgba(pieces.values))
    if not pieces.is_line:
        # Light shading leaves colours readable; an isosurface has only its shading to show.
        ambient = 0.25 if colours is None else 0.65
        normals = _normals(points, pieces.corners)
        rgba[:, :3] *= ambient + (1 - ambient) * np.abs(normals @ LIGHT)[:, None]
        if colours is not None:  # Without its rim, a hole looks like a bump.
            rgba[_is_on_crease(points, normals), :3] *= 0.25
    if colours is None:  # Haze tells a far sheet from a near one.
        haze = 0.6 * ((box[:, 2].max() - points[:, 2]) / np.ptp(box[:, 2])).clip(0, 1) ** 2
        rgba += haze[:, None] * (1 - rgba)
    back_to_front = np.argsort(points[pieces.corners, 2].sum(axis=1))
    _paint(axes, points[:, :2], pieces.corners[back_to_front], rgba)

    if colours is None:
        nearest = int(box[:, 2].argmax())
        for i, j in combinations(range(8), 2):
            if (i ^ j).bit_count() == 1:
                layer = 3 if nearest in (i, j) else 0
                axes.plot(*box[[i, j], :2].T, color=_GREY, lw=0.8, zorder=layer)
    shown = box if colours is None else points
    middle = (shown.min(axis=0) + shown.max(axis=0))[:2, None] / 2
    xlim, ylim = middle + 0.52 * np.ptp(shown[:, :2], axis=0).max() * np.array([-1, 1])
    axes.set(xlim=xlim, ylim=ylim, aspect="equal")
    axes.set_axis_off()
    return figure, axes


def _normals(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The surface's unit normal at each point, to either side."""
    a, b, c = points[triangles.T]
    normals = np.zeros_like(points)
    np.add.at(normals, triangles, np.cross(b - a, c - a)[:, None])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(min=1e-300)


def _is_on_crease(points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Where faces meet at a sharp angle. Each face has its own copy of the points on its edges."""
    _, first, place = np.unique(points.round(6), axis=0, return_index=True, return_inverse=True)
    place = place.ravel()
    is_sharp = np.abs(np.sum(normals * normals[first[place]], axis=1)) < _CREASE_COSINE
    return np.isin(place, place[is_sharp])


def draw_history(
    t: np.ndarray, columns: dict[str, np.ndarray], label: str, log_time: bool
) -> Figure:
    figure, axes = new_figure(6.4, 4)
    shown = t > 0 if log_time else slice(None)
    marker = "o" if len(t[shown]) == 1 else None
    first: dict[str, Any] = {"color": _BLUE, "lw": 2.4, "marker": marker}
    styles = [first, {"color": _ORANGE, "lw": 1.6, "ls": "--"}, *[{}] * len(columns)]
    lines = [
        axes.plot(t[shown], values[shown], label=literal(name), **style)[0]
        for (name, values), style in zip(columns.items(), styles, strict=False)
    ]
    axes.set(xlabel="t", ylabel=literal(label), xscale="log" if log_time else "linear")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    if len(lines) > 1:
        axes.legend(lines, list(map(literal, columns)), frameon=False, loc="best")
    return figure


def as_gif(figures: Iterable[Any], fps: float) -> io.BytesIO:
    images, place = [], None
    for figure in figures:
        figure.set_dpi(100)
        if place is None:
            # With a fixed aspect, one pass leaves labels beyond the edge.
            figure.get_layout_engine().set(w_pad=0.15)
            figure.draw_without_rendering()
        else:  # The first frame's layout, or the picture would jitter.
            figure.set_layout_engine("none")
            figure.axes[0].set_position(place)
        figure.canvas.draw()
        place = figure.axes[0].get_position(original=True)
        images.append(Image.fromarray(np.asarray(figure.canvas.buffer_rgba())[..., :3]).quantize())
    gif = io.BytesIO()
    images[0].save(gif, "GIF", save_all=True, append_images=images[1:], duration=1000 / fps, loop=0)
    return gif
