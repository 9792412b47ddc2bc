"""Row-wise tensor operations. Losses import this, so it must load without torch."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor


def unit_rows(features: Tensor) -> Tensor:
    return features * (features * features).sum(dim=1, keepdim=True).clamp(min=1e-20).rsqrt()
