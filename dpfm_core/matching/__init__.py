"""From two prepared shapes to a match on the user's vertices, in NumPy."""
