"""What chooses a step: the limiters, the controller, and the loop that tries steps."""
