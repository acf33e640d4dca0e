"""From what a file holds, as `formats` reads it, to a sound mesh with tags."""
