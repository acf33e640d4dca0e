"""Step 1 as a weak form in UFL, for readers, for users and as a check on the solvers."""
