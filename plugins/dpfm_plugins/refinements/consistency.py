"""Geodesic consistency: matches that disagree with the rest about distances are chosen again."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Annotated

import numpy as np
from pydantic import Field

from dpfm_core import Correspondence, Surface
from dpfm_core.distortion import Landmarks, relative_scale
from dpfm_core.geometry.arrays import interpolate

_ANCHORS = 96
_BINS, _LONGEST, _RANK = 128, 2.0, 8
_BLOCK = 256


@dataclass(frozen=True)
class Consistency:
    """Moves stray patches and flipped limbs to where the other matches say they belong."""

    strength: Annotated[float, Field(ge=0)] = 1.5  # of distances against feature similarity
    rounds: Annotated[int, Field(ge=1)] = 4
    tolerance: Annotated[float, Field(gt=0)] = 0.05  # of a distance, on a shape of unit area
    slack: Annotated[float, Field(ge=0)] = (
        0.08  # places this much worse than the best go unpunished
    )

    def __call__(self, source: Surface, target: Surface, match: Correspondence) -> Correspondence:
        here, there = Landmarks.of(source), Landmarks.of(target)
        anchors = here.points[:_ANCHORS]
        apart = here.distances[: len(anchors)]  # (a, l)
        similarity = match.source_features[anchors] @ match.target_features.T
        images = match.map[anchors]
        prior = match.source_overlap[anchors] + 0.02
        rows = np.arange(len(anchors))
        trust = prior
        by_source, by_target = _agreement_factors(self.tolerance)
        scale = relative_scale(apart[:, : len(anchors)], there.between(images), prior)
        left = by_source[_bin(scale * apart.T)]  # (l, a, rank)
        unit = max(scale, 1.0)
        for _ in range(self.rounds):
            right = by_target[_bin(there.from_points(images).T)]  # (l', a, rank)
            right *= (trust / trust.sum())[:, None]
            support = left.reshape(len(left), -1) @ right.reshape(len(right), -1).T  # (l, l')
            penalty = self.strength * np.minimum(
                support - support.max(axis=1, keepdims=True) + self.slack, 0
            )
            at_points = interpolate(
                np.ascontiguousarray(penalty.T), there.neighbours, there.weights
            ).T  # (l, n')
            scores = similarity + at_points[: len(anchors)]
            images = scores.argmax(axis=1)
            best = scores[rows, images]
            trust = prior * np.exp((best - best.max()) / 0.3)
        at_points = np.ascontiguousarray(at_points)
        found = []
        for first in range(0, len(match.map), _BLOCK):
            block = slice(first, first + _BLOCK)
            scores = match.source_features[block] @ match.target_features.T
            scores += interpolate(at_points, here.neighbours[block], here.weights[block])
            found.append(scores.argmax(axis=1))
        return replace(match, map=np.concatenate(found))


def _bin(distances: np.ndarray) -> np.ndarray:
    return np.minimum(distances * (_BINS / _LONGEST), _BINS - 1).astype(np.intp)


@cache
def _agreement_factors(tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Agreement of a source and a target distance, as a low-rank product, so sums are products."""
    centres = (np.arange(_BINS) + 0.5) * _LONGEST / _BINS
    source, target = centres[:, None], centres[None]
    width = tolerance + 0.15 * np.minimum(source, target)
    table = 1 / (1 + ((source - target) / width) ** 2)
    left, values, right = np.linalg.svd(table)
    return (left * values)[:, :_RANK].astype(np.float32), right[:_RANK].T.astype(np.float32)
