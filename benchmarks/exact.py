"""Reference fields from the spectral code of `validation/`, which are computed once and kept."""

import hashlib
from functools import cache

import numpy as np
import problem

from validation.spectral import problems
from validation.spectral.integrate import evolve

# Modes a side and the step. Finer ones move the mixtures by about 3e-5 up to t = 1000.
SETTINGS = {"pfhub_1b": (320, 0.125), "periodic_mixture": (200, 0.125), "star": (512, 0.002)}
TIMES = (20, 100, 1000)


def times(end):
    """Those at which a run is judged."""
    return [*(t for t in TIMES if t < end), end]


@cache
def fields(name, end):
    """A basis, and the modes at each of the times."""
    size, dt = SETTINGS[name]
    flow, sources = (
        getattr(problems, name)(size),
        (problem.ROOT / "validation/spectral").glob("*.py"),
    )
    key = hashlib.sha256(repr((size, dt, [x.read_bytes() for x in sorted(sources)])).encode())
    path = problem.ROOT / "results/references" / f"{name}-{end}-{key.hexdigest()[:12]}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(
            unfinished := path.with_name("unfinished.npy"),
            [*dict(evolve(flow, times(end), dt)).values()],
        )
        unfinished.replace(path)
    return flow.basis, dict(zip(times(end), np.load(path), strict=True))


def error(name, x, y, values, weights=None):
    """The largest RMS error of `values`, which has those at the points for each time."""
    basis, modes = fields(name, max(values))
    pieces = [slice(start, start + 10_000) for start in range(0, len(x), 10_000)]
    squares = (
        (found - np.concatenate([basis.at(modes[t], x[k], y[k]) for k in pieces])) ** 2
        for t, found in values.items()
    )
    return max(float(np.sqrt(np.average(each, weights=weights))) for each in squares)
