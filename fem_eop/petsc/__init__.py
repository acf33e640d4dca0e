"""PETSc's Krylov solver, which drives every linear solve, and the user's options for it."""
