"""Shapes held in arrays: NumPy's and MATLAB's files, and other libraries' objects."""
