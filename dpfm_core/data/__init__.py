"""Opening datasets, cutting parts and making pairs."""
