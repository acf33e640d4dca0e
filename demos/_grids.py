"""Values on a grid of points, for pictures that `plot_field` does not draw."""

import numpy as np

import fem_eop as eop


def sample(quantity, x, y):
    """An array with a row for each y and a column for each x. Call it on all ranks."""
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    values = eop.probe(quantity, points)
    return values.reshape(len(y), len(x), *values.shape[1:])
