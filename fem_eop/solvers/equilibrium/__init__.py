"""The solve for the unknowns in equilibrium, and its preconditioners."""
