"""A step of the paper's star on the fast path, against a real FFT forth and back."""

import time

import flows
import numpy as np
from problem import report
from sampling import field_error
from scipy import fft

import fem_eop as eop

mesh = eop.box((-0.5, -0.5), (0.5, 0.5), (64, 64), periodic=True)
flow = flows.star(mesh)
stepper, array = eop.Stepper(flow, 0.004), np.random.default_rng(0).random((256, 256))
stepping = transforming = 0.0
records = []
# In turns, so that both meet the same load on the machine.
for _ in range(25):
    start = time.perf_counter()
    records += [stepper.step() for _ in range(15)]
    middle = time.perf_counter()
    for _ in range(150):
        fft.irfft2(fft.rfft2(array))
    stepping, transforming = stepping + middle - start, transforming + time.perf_counter() - middle

step, pair = stepping / len(records), transforming / (25 * 150)
error = field_error("star", flow.phi, {1.5: flow.phi.x.array})
report(step=step, fft=pair, ratio=step / pair, error=error)
