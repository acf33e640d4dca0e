"""The time to build a flow of many grains and its stepper, in three spellings of the energy."""

import sys
import time

import flows
import numpy as np
import problem
from ufl import dx, grad, inner

import fem_eop as eop

SPELLING, COUNT = sys.argv[1], int(sys.argv[2])
mesh = eop.box((0, 0), (48, 48), (12, 12), periodic=True)


def polycrystal(count):
    grains = [
        flows.field(mesh, 4, lambda x, i=i: 0.2 + 0.1 * np.cos(2 * np.pi * (x[0] / 48 + i / count)))
        for i in range(count)
    ]
    density = sum(eta**4 / 4 - eta**2 / 2 + inner(grad(eta), grad(eta)) for eta in grains)
    total = sum(eta**2 for eta in grains)
    if SPELLING == "pairs":
        density += 1.5 * sum(sum(a**2 * b**2 for b in grains[:i]) for i, a in enumerate(grains))
    else:
        density += 0.75 * (total**2 - sum(eta**4 for eta in grains))
    if SPELLING == "stored":
        density += sum(0.01 * i * eta**2 / total for i, eta in enumerate(grains))
    return density * dx, grains


def seconds(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def stepper_for(energy, grains):
    return eop.Stepper(eop.GradientFlow(energy, grains), 0.01, tolerance=1e-4)


# The generic forms are compiled once, for any energy.
stepper_for(*polycrystal(2))
given = polycrystal(COUNT)
stepper, setup = seconds(lambda: stepper_for(*given))
figures = {"setup": setup}
if "form" in sys.argv[3:]:
    figures["weak_form"] = seconds(stepper.weak_form)[1]
problem.report(**figures)
