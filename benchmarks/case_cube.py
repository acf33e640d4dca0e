"""The cube of `demos/spinodal_3d.py`. Arguments: cells of degree 4 a side, and the end.

With a third argument it writes frames and checkpoints, as the demo does.
"""

import resource
import sys
import tempfile
import time

import problem

# FFCx loads Numba if it finds it, and only py-pde has brought it here.
sys.modules["numba"] = None


def measure(cells, end, output):
    import flows

    import fem_eop as eop

    start, ends = time.perf_counter(), []
    mesh = eop.box((0, 0, 0), (5 * cells,) * 3, (cells,) * 3, periodic=True)
    flow = flows.mixture(mesh, 4, lambda x: 0.5 + 0 * x[0])
    eop.add_noise(flow.phi, amplitude=0.05, seed=1)
    stepper = eop.Stepper(flow, 0.001, tolerance=3e-4)
    stepper.run(end, output=output, callback=lambda _: ends.append(time.perf_counter()))
    memory = mesh.comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if mesh.comm.rank == 0:
        problem.report(
            time=time.perf_counter() - start,
            steps=len(ends),
            # The first steps have no history, and search for growing modes.
            microseconds_per_node=1e6 * (ends[7] - ends[2]) / 5 / (4 * cells) ** 3,
            gigabytes=memory / 1e9,
        )


with tempfile.TemporaryDirectory() as folder:
    measure(int(sys.argv[1]), float(sys.argv[2]), folder if sys.argv[3:] else None)
