"""dpfm-core. The names in `__all__` are public, as are `toolkit` and `nn`; no other module is."""

import os

from dpfm_core.errors import DpfmError
from dpfm_core.geometry.shape import Shape
from dpfm_core.geometry.surface import Surface
from dpfm_core.plugin.hookspecs import hookimpl
from dpfm_core.plugin.protocols import Correspondence, Labels, Prediction, Truth
from dpfm_core.plugin.registry import register
from dpfm_core.training.api import train

# Users hold patients' scans. onnxruntime reads this once, so it is set before any import of it.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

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
