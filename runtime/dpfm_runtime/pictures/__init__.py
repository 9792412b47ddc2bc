"""A match as an image, a web page or a coloured mesh. Nothing here needs a display or a GPU."""
