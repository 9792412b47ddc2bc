"""The built-in map refinements."""

from dpfm_plugins.refinements.bend import Bend
from dpfm_plugins.refinements.consistency import Consistency
from dpfm_plugins.refinements.fmap import Fmap
from dpfm_plugins.refinements.zoomout import ZoomOut

REFINEMENTS: dict[str, type] = {
    "bend": Bend,
    "consistency": Consistency,
    "fmap": Fmap,
    "zoomout": ZoomOut,
}
