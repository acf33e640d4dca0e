"""A step of the coherent spinodal against a plain one. Argument: the contrast of its moduli."""

import sys
import time

import flows
import numpy as np
from problem import report

import fem_eop as eop

mesh = eop.box((0, 0), (192, 192), (48, 48), periodic=True)
both = flows.mixture(mesh, 4, flows.waves), flows.coherent(mesh, 4, float(sys.argv[1]))[0]
steppers, times, records = [eop.Stepper(flow, 0.25) for flow in both], [0.0, 0.0], [[], []]
# In turns, so that both meet the same load on the machine.
for _ in range(10):
    for index, stepper in enumerate(steppers):
        start = time.perf_counter()
        records[index] += [stepper.step() for _ in range(20)]
        times[index] += (time.perf_counter() - start) / 200
counts = [np.mean([record.iterations for record in each]) for each in records]
report(
    plain=times[0],
    elastic=times[1],
    ratio=times[1] / times[0],
    plain_iterations=counts[0],
    iterations=counts[1],
)
