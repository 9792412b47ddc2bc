"""The built-in local level's options. Its PyTorch module is imported only by `build`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

if TYPE_CHECKING:
    from torch import nn


@dataclass(frozen=True)
class Harmonics:
    """Learned products of a patch's harmonics, which do not change as it turns about its normal."""

    channels: Annotated[int, Field(ge=1, le=1024)] = 24  # of each product
    width: Annotated[int, Field(ge=1, le=4096)] = 160

    def build(self, features: int) -> "nn.Module":
        from dpfm_plugins.local_features.harmonics import HarmonicsModule

        return HarmonicsModule(self, features)


LOCAL_FEATURES = {"harmonics": Harmonics}
