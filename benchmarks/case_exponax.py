"""The periodic mixture with exponax. Arguments: modes a side, the order, the step and the end.

The rest is at its fastest: single precision, no dealiasing, and steps in Fourier space.
"""

import sys
import time

import equinox
import exact
import exponax
import jax
import numpy as np
import problem

modes, order, dt, end = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4])
STRETCH = 20
jax.numpy.zeros(1).block_until_ready()


def grid(size):
    return np.meshgrid(*[problem.SIDE * np.arange(size) / size] * 2, indexing="ij")


def run():
    """The fields for c − 0.5, whose μ is 20u³ − 0.8u − κΔu."""
    u, now, found = jax.numpy.asarray(problem.periodic(*grid(modes))[None] - 0.5), 0, {}
    for t in exact.times(end):
        for _ in range((t - now) // STRETCH):
            u = advance(u)
        found[now := t] = u.block_until_ready()
    return found


start = time.perf_counter()
stepper = exponax.stepper.reaction.CahnHilliard(
    *(2, problem.SIDE, modes, STRETCH / round(STRETCH / dt)),
    diffusivity=problem.MOBILITY,
    gamma=problem.KAPPA,
    first_order_coefficient=-0.8,
    third_order_coefficient=20.0,
    order=order,
    dealiasing_fraction=2.0,
)
advance = equinox.filter_jit(exponax.RepeatedStepper(stepper, round(STRETCH / dt)))
found, middle = run(), time.perf_counter()
run()
compiled = time.perf_counter() - middle

x, y = (each.ravel() for each in grid(256))
values = {t: 0.5 + np.ravel(exponax.map_between_resolutions(u, 256)) for t, u in found.items()}
problem.report(
    time=middle - start,
    once_compiled=compiled,
    steps=round(end / dt),
    error=exact.error("periodic_mixture", x, y, values)
    if np.isfinite(values[end]).all()
    else np.inf,
)
