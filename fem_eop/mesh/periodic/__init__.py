"""Periodicity, by gluing the opposite sides of a mesh."""
