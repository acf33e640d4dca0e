"""read_mesh on a cube of tetrahedra. Arguments: a file's name, and the cubes along a side.

The first run writes the file. Memory is the peak of this process or its reader, beyond the imports.
"""

import resource
import sys
import time
from itertools import permutations
from pathlib import Path

import problem  # isort: skip

sys.path.append(str(problem.ROOT / "tests"))

import meshio
import numpy as np
from mesh.writers import exodus

import fem_eop as eop


def write(path, n):
    numbers = np.arange((n + 1) ** 3).reshape((n + 1,) * 3)
    steps = [np.cumsum([0, *each]) for each in permutations([(n + 1) ** 2, n + 1, 1])]
    cells = (numbers[:-1, :-1, :-1].reshape(-1, 1, 1) + steps).reshape(-1, 4)
    points, tags = (
        np.indices(numbers.shape).reshape(3, -1).T / n,
        1 + np.arange(len(cells)) * 100 // len(cells),
    )
    wall = np.flatnonzero(points[cells[:, 2], 0] == 0)
    if path.suffix == ".e":
        blocks = [(k, f"grain{k}", "TETRA", cells[tags == k] + 1) for k in range(1, 101)]
        exodus(
            path, points, blocks, [(1, "wall", np.column_stack([wall + 1, np.full(len(wall), 4)]))]
        )
        return
    data = dict.fromkeys(("gmsh:physical", "gmsh:geometrical"), (tags, np.ones(len(wall), int)))
    mesh = meshio.Mesh(
        points,
        [("tetra", cells), ("triangle", cells[wall, :3])],
        cell_data={k: list(x) for k, x in data.items()},
    )
    meshio.write(
        path, mesh, **({"file_format": "gmsh22", "binary": False} if path.suffix == ".msh" else {})
    )


def peak(who):
    return resource.getrusage(who).ru_maxrss / 1e6


if not (path := Path(sys.argv[1])).exists():
    write(path, int(sys.argv[2]))
before, began = peak(resource.RUSAGE_SELF), time.perf_counter()
mesh = eop.read_mesh(path).mesh
seconds, most = (
    time.perf_counter() - began,
    max(map(peak, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))),
)
problem.report(time=seconds, gigabytes=most - before, cells=mesh.topology.index_map(3).size_global)
