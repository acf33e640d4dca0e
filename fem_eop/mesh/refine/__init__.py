"""Finer meshes from a coarse one."""
