"""The paper's figures, drawn from the files that an experiment has written."""

import numpy as np
from matplotlib.figure import Figure

# Curves often coincide, so each method has dashes of its own.
STYLES = {
    "reference": {"color": "0.75", "linewidth": 4},
    "finer": {"color": "black", "linewidth": 0.8},
    "IEQ": {"color": "tab:blue", "linestyle": "--"},
    "REQ": {"color": "tab:green", "linestyle": "-."},
    "EOP": {"color": "tab:red"},
}


def read(folder, name):
    """A CSV file as an array with named columns."""
    path = folder / f"{name}.csv"
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8", ndmin=1)


def fields(folder, run, cmap="RdBu_r", clim=None, isolines=False, interfaces=()):
    """Draw the fields of `run`, and over them the lines φ = 0 of the runs in `interfaces`."""
    side, frames = read_frames(folder, run)
    figure, panels = new_panels(len(frames), height=3.1)
    for axes, (t, image) in zip(panels, frames.items(), strict=True):
        where = {"extent": (*side, *side), "origin": "lower"}
        if isolines:
            picture = axes.contourf(image, levels=12, cmap=cmap, **where)
            axes.contour(picture, colors="black", linewidths=0.3, linestyles="solid")
        else:
            picture = axes.imshow(image, cmap=cmap, clim=clim, **where)
        for label in interfaces:
            style = {f"{key}s": [value] for key, value in _style(label).items()}
            axes.contour(read_frames(folder, label)[1][t], levels=[0], **style, **where)
            axes.plot([], [], label=label, **_style(label))
        axes.set(title=f"{run}, t = {t}", aspect="equal")
        figure.colorbar(picture, shrink=0.8)
    if interfaces:
        panels[0].legend(fontsize="small", loc="upper left")
    figure.savefig(folder / f"fields_{run}.png", dpi=150)


def curves(folder, *quantities, log_time=False):
    """Draw a panel for each of `quantities`, which are the functions below."""
    figure, panels = new_panels(len(quantities))
    for axes, quantity in zip(panels, quantities, strict=True):
        for run in read(folder, "summary")["run"]:
            quantity(axes, folder, run)
        axes.set(xlabel="t", xscale="log" if log_time else "linear")
        axes.legend(fontsize="small")
    figure.savefig(folder / "curves.png", dpi=100)


def energy(axes, folder, run):
    table = read(folder, run)
    column = "energy" if _is_reference(run) else "modified_energy"
    # E(0) of a rough field depends on the degree, so all runs share that of the first.
    scale = abs(read(folder, read(folder, "summary")["run"][0])["energy"][0])
    _plot(axes, table["t"], table[column] / scale, run)
    axes.set_title("Modified energy / |E(0)|")
    # The first run is the best. A modified energy that runs away would hide all the others.
    best = axes.lines[0].get_ydata()
    if axes.dataLim.y0 < (floor := best.min() - np.ptp(best) / 2):
        axes.set_ylim(floor, best.max() + np.ptp(best) / 20)


def original_energy(axes, folder, run):
    table = read(folder, run)
    _plot(axes, table["t"], table["energy"], run)
    axes.set_title("Original energy")
    # A run that blows up would flatten all the others, so it leaves by the top.
    best = axes.lines[0].get_ydata()
    if axes.dataLim.y1 > (ceiling := best.max() + np.ptp(best)):
        axes.set_ylim(best.min() - np.ptp(best) / 10, ceiling)


def energy_error(axes, folder, run):
    _error(axes, folder, run, "energy_error" if _is_reference(run) else "modified_energy_error")
    axes.set_title("|Modified energy − reference|")


def phi_error(axes, folder, run):
    _error(axes, folder, run, "phi_error")
    axes.set_title("RMS of φ − reference")


def factor(axes, folder, run):
    if not _is_reference(run) and not run.startswith("IEQ"):
        steps = read(folder, f"{run}_steps")
        name, distance = ("ξ", 0) if run.startswith("REQ") else ("|λ − 1|", 1)
        style = {"color": _style(run)["color"], "markersize": 2, "label": f"{name}, {run}"}
        axes.plot(steps["t"], abs(steps["factor"] - distance), ".", **style)
    axes.set_title("Factors of the correction")
    axes.set_yscale("symlog", linthresh=1e-6)


def ratio(axes, folder, run):
    if not _is_reference(run):
        table = read(folder, run)
        _plot(axes, table["t"], table["ratio"] - 1, run)
    axes.set_title("‖Q‖² / ‖q‖² − 1")


def mass(axes, folder, run):
    if not _is_reference(run):
        table = read(folder, run)
        _plot(axes, table["t"], table["mass"] / table["mass"][0] - 1, run)
    axes.set_title("m(t) / m(0) − 1", loc="right")


def roughness(axes, folder, run):
    table = read(folder, run)
    _plot(axes, table["t"], table["roughness"], run)
    axes.set_title("Roughness W")


def orders(folder):
    """Draw the errors of φ and q against the step, with a panel for each scheme."""
    table = read(folder, "summary")
    schemes = dict.fromkeys(table["scheme"])
    figure, panels = new_panels(len(schemes), height=3.8, width=4.1)
    for axes, scheme in zip(panels, schemes, strict=True):
        for method in dict.fromkeys(table["method"]):
            rows = table[(table["scheme"] == scheme) & (table["method"] == method)]
            for name, symbol, marker in [("phi", "φ", "o"), ("q", "q", "s")]:
                label = f"{symbol} by {method}, order {rows[f'{name}_order'][-1]:.2f}"
                style = {"marker": marker, "fillstyle": "none", "label": label} | _style(method)
                axes.loglog(rows["dt"], rows[f"{name}_error"], **style)
        axes.set(title=scheme.upper(), xlabel="time step τ", ylabel="L² error")
        axes.tick_params(which="minor", labelbottom=False)
        axes.grid(alpha=0.25)
        axes.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.22), ncols=2)
    figure.savefig(folder / "orders.png", dpi=100)


def new_panels(count, height=3.2, width=3.7):
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def read_frames(folder, run):
    with np.load(folder / f"{run}_fields.npz") as file:
        frames = dict(file)
    return frames.pop("side"), frames


def _error(axes, folder, run, column):
    table = read(folder, run)[1:]
    if run != "reference":
        _plot(axes, table["t"], abs(table[column]), run)
        axes.set_yscale("log")


def _plot(axes, t, values, run):
    axes.plot(t, values, label=run, **_style(run))


def _style(run):
    method, _, scheme = run.partition("-")
    return STYLES[method] | ({"color": "tab:orange"} if (method, scheme) == ("EOP", "BDF2") else {})


def _is_reference(run):
    return run in ("reference", "finer")
