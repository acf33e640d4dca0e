"""Faults in a mesh that would otherwise show only as wrong results."""
