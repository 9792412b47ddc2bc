"""The paper's supervised losses (section 3.5)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from dpfm_core import DpfmError, Labels, Prediction
from dpfm_plugins.vectors import unit_rows

if TYPE_CHECKING:
    from torch import Tensor


def _required(labels: Labels | None, loss: str) -> Labels:
    if labels is None:
        raise DpfmError(
            f"the {loss} loss needs ground truth, and these shapes have none; "
            "add maps, or use the `unsupervised` preset"
        )
    return labels


@dataclass(frozen=True)
class Spectral:
    """Squared Frobenius distance from the true functional map."""

    # Above this the loss grows as a logarithm, so pairs that barely overlap do not swamp a step.
    knee: Annotated[float, Field(gt=0)] | None = None

    def __call__(self, prediction: Prediction, labels: Labels | None) -> Tensor:
        labels = _required(labels, "spectral")
        source, target = prediction.source, prediction.target
        pulled = (target.evecs[labels.neighbours] * labels.weights[..., None]).sum(dim=1)
        truth = (source.evecs * source.mass[:, None])[labels.matched].T @ pulled
        distance = (prediction.fmap - truth).square().sum()
        return distance if self.knee is None else self.knee * (distance / self.knee).log1p()


@dataclass(frozen=True)
class Nce:
    """PointInfoNCE on the refined features: each point must pick out its match."""

    temperature: Annotated[float, Field(gt=0)] = 0.07
    pairs: Annotated[int, Field(ge=1)] = 512  # matches drawn at each step

    def __call__(self, prediction: Prediction, labels: Labels | None) -> Tensor:
        import torch

        labels = _required(labels, "nce")
        drawn = torch.randperm(len(labels.matched))[: self.pairs]
        queries = unit_rows(prediction.source.refined[labels.matched[drawn]])
        logits = (queries / self.temperature) @ unit_rows(prediction.target.refined).T
        chances = logits.log_softmax(dim=1).gather(1, labels.neighbours[drawn])
        return -(chances * labels.weights[drawn]).sum() / max(len(drawn), 1)


@dataclass(frozen=True)
class Overlap:
    """Binary cross-entropy of the predicted overlap, averaged over both shapes."""

    balanced: bool = False  # give inside and outside equal weight where a shape has both

    def __call__(self, prediction: Prediction, labels: Labels | None) -> Tensor:
        labels = _required(labels, "overlap")
        source = self._side(prediction.source.overlap_logits, labels.source_overlap)
        return (source + self._side(prediction.target.overlap_logits, labels.target_overlap)) / 2

    def _side(self, logits: Tensor | None, inside: Tensor) -> Tensor:
        from torch.nn.functional import binary_cross_entropy_with_logits

        if logits is None:
            raise DpfmError("the overlap loss needs the overlap head; set losses.overlap to 0")
        losses = binary_cross_entropy_with_logits(logits, inside, reduction="none")
        if not self.balanced:
            return losses.mean()
        weights = 1 / (inside * inside.sum() + (1 - inside) * (1 - inside).sum())
        return (losses * weights).sum() / weights.sum()
