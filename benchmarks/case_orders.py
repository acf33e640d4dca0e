"""The steps of "auto" over those of BDF2 at equal error. Argument: one of the paper's models.

Errors are those of the field, against a far tighter run on the same mesh.
"""

import sys
import warnings

import flows
import numpy as np
import problem

import fem_eop as eop

# The flow, half its box, cells of degree 4 a side, and the times at which it is judged.
MODELS = {
    "star": (flows.star, 0.5, 32, (0.1, 0.5, 1.5)),
    "ellipse": (flows.ellipse, 0.5, 24, (0.02, 0.1, 0.4)),
    "crystal": (flows.crystal, 50, 24, (10, 30, 100)),
    "film": (flows.film, np.pi, 24, (0.1, 0.5, 3)),
}
build, half, cells, times = MODELS[sys.argv[1]]
warnings.simplefilter("ignore", eop.ResolutionWarning)


def run(scheme, tolerance):
    """The fields, the number of steps, and how many of them raised the energy."""
    flow = build(eop.box((-half, -half), (half, half), (cells, cells), periodic=True), 4)
    stepper, fields, changes = eop.Stepper(flow, 1e-4, scheme=scheme, tolerance=tolerance), [], []
    for t in times:
        changes += np.diff(stepper.run(t).energy).tolist()
        fields.append(flow.phi.x.array.copy())
    return np.array(fields), len(changes), sum(change > 0 for change in changes)


def ladder(scheme, tolerances):
    """Rows of errors, steps and rises."""
    runs = (run(scheme, tolerance) for tolerance in tolerances)
    return np.array([[np.sqrt(np.mean((x - exact) ** 2, 1)).max(), *rest] for x, *rest in runs]).T


exact = run("auto", 1e-9)[0]
errors, steps, rises = ladder("auto", (1e-2, 1e-3, 1e-4, 1e-5))
theirs, their_steps, _ = ladder("bdf2", (1e-2, 1e-3, 1e-4, 1e-5, 1e-6))
order = np.argsort(theirs)
ratios = steps / np.exp(
    np.interp(np.log(errors), np.log(theirs[order]), np.log(their_steps[order]))
)
problem.report(
    **{f"error_{k}": error for k, error in enumerate(errors, 2)},
    **{f"ratio_{k}": ratio for k, ratio in enumerate(ratios, 2)},
    rises=rises.sum(),
)
