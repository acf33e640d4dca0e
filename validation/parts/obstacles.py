"""Bounds, and fractions that sum to 1, against exact laws and finite differences."""

from itertools import combinations

from mpi4py import MPI  # noqa: F401 - before DOLFINx

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, dx, grad

import fem_eop as eop
from validation.markdown import percent, power_of_ten, table
from validation.references import reference

GAMMAS = (0.5, 1, 1.4, 1.5)


def fields(lower, upper, spacing, count=1):
    cells = np.rint(np.subtract(upper, lower) / spacing).astype(int).tolist()
    space = fem.functionspace(eop.box(lower, upper, cells), ("Lagrange", 1))
    return [fem.Function(space, name=f"phi{i + 1}") for i in range(count)]


def step_up(distance, width):
    """An obstacle's flat interface."""
    return (1 + np.sin(np.pi * np.clip(distance / width, -0.5, 0.5))) / 2


def run(flow, times, phases):
    """The rows of `times` in the history, and the history, with each step's extreme values."""
    observe = {
        "least": lambda _: min(phi.x.array.min() for phi in phases),
        "most": lambda _: max(phi.x.array.max() for phi in phases),
        "excess": lambda _: np.abs(sum(phi.x.array for phi in phases) - 1).max(),
    }
    stepper = eop.Stepper(flow, 1e-3, scheme="auto", tolerance=1e-4, observe=observe)
    history = stepper.run(times[-1], times=times)
    return np.searchsorted(history.t, times), history


def obstacle(phi):
    """With W = ½ and κ = 1, so that the interface has the width π."""
    energy = (phi * (1 - phi) + dot(grad(phi), grad(phi))) / 2 * dx
    return eop.GradientFlow(energy, phi, bounds=(0, 1))


def tension(spacing):
    (phi,) = fields(0, 10, spacing)
    phi.interpolate(lambda x: 1.0 * (x[0] < 4.9))
    _, history = run(obstacle(phi), [20], [phi])
    return history.energy[-1], history


def circle(spacing, radius, times):
    """The rate at which it loses area, from a quarter of it."""
    (phi,) = fields((0, 0), (radius + 2, radius + 2), spacing)
    phi.interpolate(lambda x: step_up(radius - np.hypot(x[0], x[1]), np.pi))
    rows, history = run(obstacle(phi), times, [phi])
    return -4 * np.diff(history.mass[rows]).item() / np.ptp(times), history


def mixture(spacing, times):
    (u,) = fields(0, 40, spacing)
    u.interpolate(lambda x: 0.2 * np.cos(7 * np.pi * x[0] / 40) + 0.1 * np.cos(np.pi * x[0] / 4))
    energy = (1 - u**2 + dot(grad(u), grad(u))) / 2 * dx
    flow = eop.GradientFlow(energy, u, conserved=True, bounds=(-1, 1))
    rows, history = run(flow, times, [u])
    return history.energy[rows], history


def lens(gamma, spacing, radius, times):
    """The rate at which it loses area, from a half of it. It starts as a circle."""
    height, width = radius + 3, np.pi**2 / 2
    length = height * (1 + 0.3 * gamma)  # It first grows longer, and must not touch the wall.
    phases = a, b, c = fields((0, -height), (length, height), spacing, 3)
    x, y, _ = c.function_space.tabulate_dof_coordinates().T
    c.x.array[:] = step_up(radius - np.hypot(x, y), width)
    a.x.array[:] = (1 - c.x.array) * step_up(y, width)
    b.x.array[:] = (1 - c.x.array) * step_up(-y, width)

    pairs = (4 * p * q / np.pi**2 - dot(grad(p), grad(q)) for p, q in combinations(phases, 2))
    energy = (gamma * next(pairs) + sum(pairs) + 3 * a * b * c) * dx
    flow = eop.GradientFlow(energy, phases, bounds=(0, None), constraints=[ufl.eq(a + b + c, 1)])
    rows, history = run(flow, times, phases)
    return -2 * np.diff(history.mass[rows, 2]).item() / np.ptp(times), history


def measure(study):
    rows, slack = [], 4 if study.quick else 1

    def compare(title, spacing, ours, theirs, share):
        error, share = abs(ours / theirs - 1), slack * share
        study.expect(error < share, f"{title} is within {percent(share)} of its reference")
        rows.append([title, spacing, f"{ours:#.5g}", f"{theirs:#.5g}", percent(error)])

    spacing, radius, times = (0.25, 10, [5, 20]) if study.quick else (0.1, 16, [10, 60])
    sigma, flat = tension(spacing)
    compare("The surface tension", spacing, sigma, np.pi / 8, 0.005)
    rate, round_ = circle(spacing, radius, times)
    compare("A circle's loss of area", spacing, rate, 2 * np.pi, 0.005)
    ranges = [(flat, 0), (round_, 0)]

    stored = reference("obstacle", "differences")["energy"]
    energies, conserved = mixture(spacing, list(stored))
    for (t, theirs), ours in zip(stored.items(), energies, strict=True):
        compare(f"Cahn-Hilliard: $E$ at $t = {t:g}$", spacing, ours, theirs, 0.003)
    ranges.append((conserved, -1))
    is_exact = all(h["least"].min() == lower and h["most"].max() == 1 for h, lower in ranges)
    study.expect(is_exact, "The fields reach their bounds, and never pass them")
    drift = np.abs(conserved.mass - conserved.mass[0]).max() / 40
    study.expect(drift < 1e-13, "The mass is conserved")

    spacing, radius, times = (0.5, 12, [15, 35]) if study.quick else (0.3, 24, [50, 150])
    excesses = []
    for gamma in (1.4,) if study.quick else GAMMAS:
        rate, history = lens(gamma, spacing, radius, times)
        title = rf"A lens's loss of area, $\gamma_{{12}} = {gamma}$"
        compare(title, spacing, rate, 4 * np.arccos(gamma / 2), 0.015)
        study.expect(history["least"].min() == 0, f"No fraction is negative at γ₁₂ = {gamma}")
        excesses.append(history["excess"].max())
    for gamma in (1.4,) if study.quick else (1, 1.4):
        found = study.demo(f"triple_junction.py --gamma {gamma}").measured
        title = rf"The junction's speed, $\gamma_{{12}} = {gamma}$"
        compare(title, found["spacing"], found["speed"], found["exact"], 0.02)
        excesses.append(found["excess"])
    study.expect(max(excesses) < 1e-12, "The fractions sum to 1")

    yield table(["Quantity", "Spacing of the nodes", "fem-eop", "Reference", "Difference"], *rows)
    yield (
        f"The mean of the conserved field drifts by {power_of_ten(drift)}, and the sum of the "
        f"three fractions is within {power_of_ten(max(excesses))} of 1."
    )
