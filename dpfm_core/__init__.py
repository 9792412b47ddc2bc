"""dpfm-core. The names in `__all__` are public, as are `toolkit` and `nn`; no other module is."""

from dpfm_core.errors import DpfmError
from dpfm_core.geometry.shape import Shape
from dpfm_core.geometry.surface import Surface
from dpfm_core.plugin.hookspecs import hookimpl
from dpfm_core.plugin.protocols import Correspondence, Labels, Prediction, Truth
from dpfm_core.plugin.registry import register
from dpfm_core.training.api import train

__all__ = [
    "Correspondence",
    "DpfmError",
    "Labels",
    "Prediction",
    "Shape",
    "Surface",
    "Truth",
    "hookimpl",
    "register",
    "train",
]
