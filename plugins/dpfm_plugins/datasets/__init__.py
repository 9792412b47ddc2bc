"""The built-in datasets."""

from dpfm_plugins.datasets.collections import Faust, Registered, Scape, Unlabelled
from dpfm_plugins.datasets.maps import Cp2p, Maps, PartialSmal, Pfarm
from dpfm_plugins.datasets.shrec16 import Shrec16

DATASETS: dict[str, type] = {
    "cp2p": Cp2p,
    "faust": Faust,
    "maps": Maps,
    "partialsmal": PartialSmal,
    "pfarm": Pfarm,
    "registered": Registered,
    "scape": Scape,
    "shrec16": Shrec16,
    "unlabelled": Unlabelled,
}
