"""The built-in extractors' options. Their PyTorch modules are imported only by `build`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

if TYPE_CHECKING:
    from torch import nn


@dataclass(frozen=True)
class DiffusionNet:
    """Learned diffusion and gradient features on the surface (Sharp et al. 2022)."""

    input: Literal["xyz", "descriptors", "both"] = "xyz"  # descriptors ignore rigid motion
    width: Annotated[int, Field(ge=1, le=4096)] = 128
    blocks: Annotated[int, Field(ge=1, le=64)] = 4
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.5
    normalise: bool = False  # layer norm, and gradients measured in each channel's own scale
    frames: Annotated[int, Field(ge=0, le=256)] = 0  # learned landmarks with axes, for global cues

    def build(self, features: int) -> "nn.Module":
        from dpfm_plugins.extractors.diffusionnet import DiffusionNetModule

        return DiffusionNetModule(self, features)


EXTRACTORS = {"diffusionnet": DiffusionNet}
