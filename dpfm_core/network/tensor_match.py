"""A match at working resolution as tensors of fixed sizes, which is what an export can trace."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding

from dpfm_core.geometry.distortion import BINS_PER_LOG, COLLAPSED, MIDDLE_BIN, MIDDLE_RANGE

_ROOT_BINS = 15  # its square is at least the number of the histogram's bins


class TensorShape(NamedTuple):
    """The `Surface` fields of the same names, its `rings`, and its `Landmarks`."""

    xyz: Tensor
    normals: Tensor
    mass: Tensor
    evals: Tensor
    evecs: Tensor
    rings: Tensor  # (n, 9)
    landmarks: Tensor  # (l,)
    landmark_distances: Tensor  # (l, l)
    landmark_neighbours: Tensor  # (n, 3)
    landmark_weights: Tensor  # (n, 3)

    def spread(self, values: Tensor, points: Tensor | None = None) -> Tensor:
        """(l, c) on the landmarks -> (p, c) at those points, or at all."""
        neighbours, weights = self.landmark_neighbours, self.landmark_weights
        if points is not None:
            neighbours, weights = embedding(points, neighbours), embedding(points, weights)
        return blended(values, neighbours, weights)

    def between(self, points: Tensor) -> Tensor:
        """(p, p) geodesic distances."""
        return self.spread(self.spread(self.landmark_distances, points).T, points)

    def around(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """(p, 9) each: the points' rings, and which places in them are filled."""
        ring = embedding(points, self.rings)
        return torch.where(ring >= 0, ring, 0), ring >= 0


class TensorMatch(NamedTuple):
    """The `Correspondence` fields of the same names, and the features' products."""

    map: Tensor
    fmap: Tensor
    source_features: Tensor
    target_features: Tensor
    source_overlap: Tensor
    target_overlap: Tensor
    similarity: Tensor  # (n_source, n_target); who changes the features changes this too


def blended(values: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
    """(m, c), (n, j), (n, j) -> (n, c)."""
    return (weights[:, None] @ embedding(neighbours, values)).flatten(1)


def relative_scale(source: Tensor, target: Tensor, weights: Tensor) -> Tensor:
    """`toolkit.relative_scale` on tensors."""
    usable = (source > MIDDLE_RANGE[0]) & (source < MIDDLE_RANGE[1]) & (target > COLLAPSED)
    ratios = torch.where(usable, target / source, 1).flatten()
    bins = (ratios.log() * BINS_PER_LOG + (MIDDLE_BIN + 0.5)).clamp(0, 2 * MIDDLE_BIN).floor()
    # TensorRT cannot scatter with a sum, so the histogram is a product of its two digits' tables.
    high = ((bins + 0.5) / _ROOT_BINS).floor()
    digits = torch.arange(_ROOT_BINS, dtype=bins.dtype)[:, None]
    shares = torch.where(usable, weights[:, None] * weights, 0).flatten()
    by_high = (1 - (high - digits).abs()).relu() * shares
    by_low = (1 - (bins - _ROOT_BINS * high - digits).abs()).relu()
    running = (by_high @ by_low.T).flatten().cumsum(0)
    below = (running < running[-1] / 2).to(bins.dtype).sum()
    return torch.where(running[-1] > 0, ((below - MIDDLE_BIN) / BINS_PER_LOG).exp(), 1)
