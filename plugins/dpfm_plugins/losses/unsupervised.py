"""Losses that need no ground truth (paper, supplement B). The source is the part.

The paper's C12 takes the full shape's coefficients to the part's, which is our `fmap`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from dpfm_core import Labels, Prediction

if TYPE_CHECKING:
    from torch import Tensor


def _partial_identity(prediction: Prediction) -> Tensor:
    """Ones on the diagonal up to the estimated rank (Rodola et al. 2017)."""
    reached = prediction.source.evals <= prediction.target.evals.max()
    return reached.to(prediction.fmap.dtype).diag()


@dataclass(frozen=True)
class Bijectivity:
    """A function on the part must survive the trip to the full shape and back."""

    def __call__(self, prediction: Prediction, labels: Labels | None) -> Tensor:
        trip = prediction.fmap @ prediction.reverse_fmap
        return (trip - _partial_identity(prediction)).square().sum()


@dataclass(frozen=True)
class Orthogonality:
    """Both maps must preserve area on the part."""

    def __call__(self, prediction: Prediction, labels: Labels | None) -> Tensor:
        identity = _partial_identity(prediction)
        first, second = (
            (each @ each.T - identity).square().sum()
            for each in (prediction.fmap, prediction.reverse_fmap.T)
        )
        return first + second


@dataclass(frozen=True)
class Commutativity:
    """Both maps must commute with the Laplacians, here scaled by their largest eigenvalue."""

    def __call__(self, prediction: Prediction, labels: Labels | None) -> Tensor:
        source, target = prediction.source.evals, prediction.target.evals
        gaps = (source[:, None] - target) / source.max().maximum(target.max()).clamp(min=1e-12)
        return (
            gaps.square() * (prediction.fmap.square() + prediction.reverse_fmap.T.square())
        ).sum()
