"""Hook specifications, what plugins receive and return, and the registry."""
