"""Triangle meshes: their measures, their repair, and points on them."""
