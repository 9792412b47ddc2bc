"""A mask, a loss and an extractor for dpfm-core.

Importing this does not import torch, so it also loads where only the runtime is installed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from dpfm_core import DpfmError, Labels, Prediction, hookimpl

if TYPE_CHECKING:
    from torch import Tensor, nn


@dataclass(frozen=True)
class Band:
    """No penalty between similar eigenvalues, rising to 1 outside that band."""

    width: Annotated[float, Field(gt=0)] = 0.3  # as a share of the largest eigenvalue

    def __call__(self, source_evals: Tensor, target_evals: Tensor) -> Tensor:
        largest = source_evals.max().maximum(target_evals.max()).clamp(min=1e-12)
        gaps = (source_evals[:, None] - target_evals[None, :]) / largest
        return 1 - (-((gaps / self.width) ** 2)).exp()


@dataclass(frozen=True)
class Margin:
    """Each point's true match must be more alike than the other target points, by a margin."""

    margin: Annotated[float, Field(ge=0)] = 0.2

    def __call__(self, prediction: Prediction, labels: Labels | None) -> Tensor:
        from torch.nn.functional import normalize

        if labels is None:
            raise DpfmError("the margin loss needs ground truth")
        source = normalize(prediction.source.refined[labels.matched])
        similarity = source @ normalize(prediction.target.refined).T  # (p, n_target)
        true = (similarity.gather(1, labels.neighbours) * labels.weights).sum(dim=1, keepdim=True)
        return (similarity - true + self.margin).relu().mean()


@dataclass(frozen=True)
class SmoothMlp:
    """Two small networks on each point's descriptors, with heat diffusion between them."""

    width: Annotated[int, Field(ge=1)] = 64

    def build(self, features: int) -> nn.Module:
        from dpfm_example.network import SmoothMlpModule

        return SmoothMlpModule(self.width, features)


@hookimpl
def dpfm_masks() -> dict[str, type]:
    return {"band": Band}


@hookimpl
def dpfm_losses() -> dict[str, type]:
    return {"margin": Margin}


@hookimpl
def dpfm_extractors() -> dict[str, type]:
    return {"smooth_mlp": SmoothMlp}
