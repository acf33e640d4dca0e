"""PFHub 3a on a mesh that adapts, as its demo has it. The argument is the end."""

import sys
import time

import problem

sys.path.append(str(problem.ROOT / "demos"))

import fem_eop as eop  # isort: skip

from _solidification import melt, tip
from dolfinx.mesh import CellType

start = time.perf_counter()
coarsest = eop.box((0, 0), (960, 960), (16, 16), cell_type=CellType.triangle)
flow = eop.AdaptiveFlow(lambda mesh: melt(mesh, 10, 0.3), coarsest, min_size=2.7)
history = eop.Stepper(flow, dt=0.01, scheme="auto", tolerance=3e-4).run(float(sys.argv[1]))
problem.report(time=time.perf_counter() - start, steps=len(history) - 1, tip=tip(flow.phi[0], 960))
