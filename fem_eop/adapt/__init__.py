"""Meshes that follow the fields. Nothing here knows of schemes."""
