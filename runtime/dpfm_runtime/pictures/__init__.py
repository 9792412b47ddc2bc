"""A match as an image, a web page or a coloured mesh. Nothing here needs a display or a GPU."""

from dpfm_runtime.pictures.image import render_match
from dpfm_runtime.pictures.page import match_page, notebook_frame
from dpfm_runtime.pictures.scene import Marks, coloured_pair

__all__ = ["Marks", "coloured_pair", "match_page", "notebook_frame", "render_match"]
