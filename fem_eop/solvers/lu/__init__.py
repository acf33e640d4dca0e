"""The path that keeps an earlier step's LU factors as the preconditioner."""
