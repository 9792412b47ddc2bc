"""Other people's methods, run by their own libraries, to compare the models with."""

from dpfm_plugins.baselines.cpd import CoherentPointDrift
from dpfm_plugins.baselines.fpfh import Fpfh
from dpfm_plugins.baselines.nricp import NonRigidIcp
from dpfm_plugins.baselines.zoomout import PyFmZoomOut

BASELINES: dict[str, type] = {
    "cpd": CoherentPointDrift,
    "fpfh": Fpfh,
    "nricp": NonRigidIcp,
    "zoomout": PyFmZoomOut,
}
