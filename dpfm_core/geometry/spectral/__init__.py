"""The Laplacian, and what is computed from it."""
