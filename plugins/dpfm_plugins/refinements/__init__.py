"""The built-in map refinements."""

from dpfm_plugins.refinements.zoomout import ZoomOut

REFINEMENTS = {"zoomout": ZoomOut}
