"""The built-in map refinements, but for `bend`, which is a schedule of core's fitter."""

from dpfm_plugins.refinements.consistency import Consistency
from dpfm_plugins.refinements.fmap import Fmap
from dpfm_plugins.refinements.zoomout import ZoomOut

REFINEMENTS: dict[str, type] = {
    "consistency": Consistency,
    "fmap": Fmap,
    "zoomout": ZoomOut,
}
