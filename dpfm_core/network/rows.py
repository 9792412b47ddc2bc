"""Row-wise tensor operations."""

from torch import Tensor


def unit_rows(features: Tensor) -> Tensor:
    return features * (features * features).sum(dim=1, keepdim=True).clamp(min=1e-20).rsqrt()
