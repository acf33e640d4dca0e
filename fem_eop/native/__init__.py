"""Kernels in C. None depends on an energy or a mesh, so a machine compiles each only once."""
