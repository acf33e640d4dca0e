"""Checkpoints, which any number of ranks can write and read."""
