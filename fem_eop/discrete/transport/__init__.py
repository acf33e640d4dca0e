"""The terms of the evolution equation: mobility, advection, sources, fluxes and noise."""
