"""Boxes, periodic gluing and mesh files."""

from fem_eop.mesh.boxes import box
from fem_eop.mesh.noise import add_noise
from fem_eop.mesh.periodic.make import make_periodic
from fem_eop.mesh.read.mesh import read_mesh

__all__ = ["add_noise", "box", "make_periodic", "read_mesh"]
