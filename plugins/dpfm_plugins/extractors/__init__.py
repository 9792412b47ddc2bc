"""The built-in extractors' options. Their PyTorch modules are imported only by `build`."""

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field

from dpfm_core import Surface
from dpfm_plugins.extractors.sparse_voxels import unet_inputs

if TYPE_CHECKING:
    from torch import nn


@dataclass(frozen=True)
class DiffusionNetOptions:
    """Learned diffusion and gradient features on the surface (Sharp et al. 2022)."""

    input: Literal["xyz", "descriptors", "both"] = "xyz"  # descriptors ignore rigid motion
    width: Annotated[int, Field(ge=1, le=4096)] = 128
    blocks: Annotated[int, Field(ge=1, le=64)] = 4
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.5
    normalise: bool = False  # layer norm, and gradients measured in each channel's own scale
    frames: Annotated[int, Field(ge=0, le=256)] = 0  # learned landmarks with axes, for global cues
    vertex_data: dict[str, int] = field(default_factory=dict)  # widths, such as {colours: 3}
    local: bool = False  # read the local level's features too

    def build(self, features: int) -> "nn.Module":
        from dpfm_core.nn import DiffusionNet

        return DiffusionNet(features, **asdict(self))


_Width = Annotated[int, Field(ge=2, le=1024)]


@dataclass(frozen=True)
class SparseUnet:
    """A four-level U-Net on sparse voxels, for shapes full of holes; the paper's sparse variant."""

    voxel_size: Annotated[float, Field(ge=0.001, le=1)] = 0.04  # the finest, for unit area
    widths: tuple[_Width, _Width, _Width, _Width] = (32, 48, 64, 64)  # from fine to coarse
    descriptors: bool = False  # read them too, beside positions and normals
    engine: Literal["torch", "minkowski"] = "torch"

    def inputs(self, surface: Surface) -> dict[str, np.ndarray]:
        return unet_inputs(surface, self.voxel_size, self.descriptors)

    def build(self, features: int) -> "nn.Module":
        from dpfm_plugins.extractors.sparse_unet import SparseUnetModule

        return SparseUnetModule(self, features)


EXTRACTORS = {"diffusionnet": DiffusionNetOptions, "sparse_unet": SparseUnet}
