"""Values at points, and the connected regions of a field."""
