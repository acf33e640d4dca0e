"""Measures fem-eop against known results, and writes the figures of docs/validation.md."""
