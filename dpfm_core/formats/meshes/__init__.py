"""Mesh formats, one a file."""
