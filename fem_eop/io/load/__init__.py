"""Starting fields from checkpoints, frames, pictures and arrays."""
