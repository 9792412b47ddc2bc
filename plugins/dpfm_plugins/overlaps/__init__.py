"""The built-in overlap heads. Their PyTorch modules are imported only by `build`."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import nn


class Mlp:
    """Two layers on each point's refined feature; the paper's overlap head."""

    def build(self, features: int) -> "nn.Module":
        from dpfm_plugins.overlaps.layers import MlpOverlap

        return MlpOverlap(features)


class Cycle:
    """Also sees whether the soft map there and back returns, after EchoMatch (CVPR 2025)."""

    def build(self, features: int) -> "nn.Module":
        from dpfm_plugins.overlaps.layers import CycleOverlap

        return CycleOverlap(features)


OVERLAPS = {"cycle": Cycle, "mlp": Mlp}
