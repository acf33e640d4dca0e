"""What holds at every node: bounds, irreversibility and constraints."""
