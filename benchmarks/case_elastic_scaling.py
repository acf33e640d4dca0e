"""Iterations of the coherent spinodal in a free body. Arguments: the cell, and cells a side.

Simplices are linear and take multigrid. Quadrilaterals have degree 4, and take what is chosen.
"""

import sys
import time

import flows
import numpy as np
from dolfinx.mesh import CellType
from problem import report

import fem_eop as eop

cell, cells = CellType[sys.argv[1]], int(sys.argv[2])
dimension, is_box = 3 if cell == CellType.tetrahedron else 2, cell == CellType.quadrilateral
mesh = eop.box([0] * dimension, [64] * dimension, [cells] * dimension, cell_type=cell)
flow, _ = flows.coherent(mesh, 4 if is_box else 1, contrast=0.5)
stepper = eop.Stepper(flow, 0.5, petsc_options={} if is_box else {"cycle_pc_type": "gamg"})
records, start = [stepper.step()], time.perf_counter()
records += [stepper.step() for _ in range(3)]
report(
    nodes=len(flow.phi.x.array),
    iterations=np.mean([record.iterations for record in records]),
    step=(time.perf_counter() - start) / 3,
)
