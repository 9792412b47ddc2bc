"""Point cloud formats, one a file."""
