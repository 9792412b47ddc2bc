"""The layers, the solve and the whole network, for PyTorch code. See docs/toolkit.md."""

from dpfm_core.network.attention import CrossAttention
from dpfm_core.network.diffusionnet import DiffusionNet
from dpfm_core.network.fmap import solve_fmap
from dpfm_core.network.inputs import HeadInput
from dpfm_core.network.tensor_match import TensorMatch, TensorShape, relative_scale
from dpfm_core.training.standalone import Network

__all__ = [
    "CrossAttention",
    "DiffusionNet",
    "HeadInput",
    "Network",
    "TensorMatch",
    "TensorShape",
    "relative_scale",
    "solve_fmap",
]
