"""Benchmark 7a's errors, drawn against the number of cells and against the step."""

import numpy as np
from matplotlib.figure import Figure


def draw_errors(in_space, in_time, end, path):
    figure = Figure(figsize=(9, 4), dpi=110, layout="constrained")
    left, *right = figure.subplots(1, 2 if in_time else 1, sharey=True, squeeze=False)[0]
    for study in in_space:
        order = -_last_slope(study["cells"], study["errors"])
        label = f"degree {study['degree']}: order {order:.2f}"
        left.loglog(study["cells"], study["errors"], "o-", label=label)
    left.set_ylabel(f"L² error at t = {end}")
    _finish(left, "cells along x", sorted({n for study in in_space for n in study["cells"]}))
    left.legend(frameon=False, loc="lower left")
    for axes in right:
        steps, changes = in_time["steps"], in_time["changes"]
        axes.loglog(steps, in_time["errors"], "o-", label="error")
        label = f"change on halving the step: order {_last_slope(steps[:-1], changes):.2f}"
        axes.loglog(steps[:-1], changes, "x--", label=label)
        _finish(axes, "time step", steps)
        axes.legend(frameon=False)
    figure.savefig(path)


def _last_slope(x, y):
    return np.log(y[-1] / y[-2]) / np.log(x[-1] / x[-2])


def _finish(axes, label, ticks):
    axes.set(xlabel=label, xticks=ticks, xticklabels=ticks)
    axes.tick_params(which="minor", bottom=False, labelbottom=False)
    axes.grid(alpha=0.25)
