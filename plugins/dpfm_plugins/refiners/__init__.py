"""The built-in refiner's options. Its PyTorch module is imported only by `build`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

if TYPE_CHECKING:
    from torch import nn


@dataclass(frozen=True)
class Attention:
    """Cross-attention between the two shapes' samples; the paper's refiner."""

    width: Annotated[int, Field(ge=1, le=4096)] = 128
    heads: Annotated[int, Field(ge=1)] = 4
    layers: Annotated[int, Field(ge=1, le=64)] = 1
    residual: bool = False  # add the result to the extractor's features instead of replacing them
    feedback: bool = False  # then solve a functional map from the point map, and feed it back

    def __post_init__(self) -> None:
        if self.width % self.heads:
            raise ValueError(f"width {self.width} is not a multiple of heads {self.heads}")

    def build(self, features: int) -> "nn.Module":
        from dpfm_plugins.refiners.attention import AttentionModule

        return AttentionModule(self, features)


REFINERS = {"attention": Attention}
