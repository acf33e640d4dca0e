import fem_eop as eop
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, compute_midpoints, create_unit_square

line = eop.box(0, 1, cells=100)
channel = eop.box((0, 0), (4, 1), cells=(32, 8), periodic=(True, False))
cube = eop.box((0, 0, 0), (1, 1, 1), (8, 8, 8), periodic=True, cell_type=CellType.tetrahedron)

c = fem.Function(fem.functionspace(channel, ("Lagrange", 2)), name="c")
c.x.array[:] = 0.5
eop.add_noise(c, amplitude=0.01, seed=1)

part = eop.read_mesh("meshes/bracket.msh")
ds = ufl.Measure("ds", domain=part.mesh, subdomain_data=part.facet_tags)
holes = part.physical_groups["holes"].tag
area = part.mesh.comm.allreduce(fem.assemble_scalar(fem.form(1 * ds(holes))))

cell = eop.read_mesh("meshes/periodic_hole.msh")  # the hole is its only boundary
walled = eop.read_mesh("meshes/periodic_hole.msh", periodic=False)

strip = eop.make_periodic(walled, (True, False))  # in x only

sheared = create_unit_square(channel.comm, 8, 8)
sheared.geometry.x[:, 0] += 0.5 * sheared.geometry.x[:, 1]
lattice = eop.make_periodic(sheared, shifts=[(1, 0), (0.5, 1)])

c.interpolate(lambda x: x[0])
assert c.x.array.max() < 4  # x = 4 is the point x = 0

cells = np.arange(channel.topology.index_map(2).size_local, dtype=np.int32)
right_half = cells[compute_midpoints(channel, 2, cells)[:, 0] > 2]
