"""Label volumes, read as the surface of one label."""
