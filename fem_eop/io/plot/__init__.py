"""Pictures of fields, meshes and histories."""
