"""The linear system of step 1, and what its solution says about mass and energy."""
