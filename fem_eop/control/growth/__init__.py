"""What keeps a step short enough for an instability, which no error estimate can see."""
