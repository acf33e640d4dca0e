"""The path for large problems, on PETSc's algebraic multigrid."""
