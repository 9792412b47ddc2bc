"""NumPy and SciPy geometry, shared by training and the runtime."""
