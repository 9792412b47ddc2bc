"""Geodesic consistency: matches that disagree with the rest about distances are chosen again."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import Field

from dpfm_core import Correspondence, Surface
from dpfm_core.toolkit import Landmarks, interpolate, relative_scale

if TYPE_CHECKING:
    from torch import Tensor

    from dpfm_core.nn import TensorMatch, TensorShape

_VOTERS = 96
_BINS, _LONGEST, _RANK = 128, 2.0, 8  # of the agreement table
_TRUST_RANGE = 0.3  # a voter that scores this much below the best counts 1/e as much
_LEAST_TRUST = 0.02  # of a voter outside the overlap
_BLOCK = 256


@dataclass(frozen=True)
class Consistency:
    """Moves stray patches and flipped limbs to where the other matches say they belong."""

    strength: Annotated[float, Field(ge=0)] = 1.0  # of distances against feature similarity
    rounds: Annotated[int, Field(ge=1)] = 3
    tolerance: Annotated[float, Field(gt=0)] = 0.1  # of a distance, on a shape of unit area
    slack: Annotated[float, Field(ge=0)] = 0.08  # support below the best that goes unpunished

    def __call__(self, source: Surface, target: Surface, match: Correspondence) -> Correspondence:
        source_marks, target_marks = Landmarks.of(source), Landmarks.of(target)
        penalty = self._vote(source_marks, target_marks, match)
        # A match that draws no penalty is still the best, so only the others are searched again.
        own = penalty[source_marks.neighbours, match.map[:, None]]
        doubted = np.flatnonzero((own * source_marks.weights).sum(axis=1) < 0)
        found = match.map.copy()
        for first in range(0, len(doubted), _BLOCK):
            rows = doubted[first : first + _BLOCK]
            scores = match.source_features[rows] @ match.target_features.T
            scores += interpolate(
                penalty, source_marks.neighbours[rows], source_marks.weights[rows]
            )
            found[rows] = scores.argmax(axis=1)
        return replace(match, map=found)

    def _vote(
        self, source_marks: Landmarks, target_marks: Landmarks, match: Correspondence
    ) -> np.ndarray:
        """(l, n_target) what each source landmark loses at each target point; 0 where plausible."""
        voters = source_marks.points[:_VOTERS]
        count = len(voters)
        similarity = match.source_features[voters] @ match.target_features.T
        images = match.map[voters]
        trust = prior = match.source_overlap[voters] + _LEAST_TRUST
        by_source, by_target = _agreement_factors(self.tolerance)
        scale = relative_scale(
            source_marks.distances[:count, :count], target_marks.between(images), prior
        )
        left = by_source.take(
            _bin(scale * source_marks.distances[:count].T), axis=0
        )  # (l, voters, rank)

        def penalty(landmarks: int) -> np.ndarray:
            right = by_target.take(_bin(target_marks.from_points(images).T), axis=0)
            shares = np.repeat(trust / trust.sum(), _RANK).astype(np.float32)
            support = (
                right.reshape(len(right), -1) @ (left[:landmarks].reshape(landmarks, -1) * shares).T
            )
            shortfall = np.minimum(support - support.max(axis=0) + self.slack, 0)
            return interpolate(
                self.strength * shortfall, target_marks.neighbours, target_marks.weights
            ).T

        for _ in range(self.rounds - 1):
            scores = similarity + penalty(count)
            images, best = scores.argmax(axis=1), scores.max(axis=1)
            trust = prior * np.exp((best - best.max()) / _TRUST_RANGE)
        return np.ascontiguousarray(penalty(len(left)))

    def graph(self, source: TensorShape, target: TensorShape, match: TensorMatch) -> TensorMatch:
        import torch
        from torch.nn.functional import embedding

        from dpfm_core import nn

        def factors(table: np.ndarray, distances: Tensor) -> Tensor:
            bins = (distances * (_BINS / _LONGEST)).clamp(max=_BINS - 1).long()
            return embedding(bins, torch.tensor(table))

        voters = source.landmarks[:_VOTERS]
        count, distances = len(voters), source.landmark_distances
        images = match.map.index_select(0, voters)
        trust = prior = match.source_overlap.index_select(0, voters) + _LEAST_TRUST
        by_source, by_target = _agreement_factors(self.tolerance)
        scale = nn.relative_scale(distances[:count, :count], target.between(images), prior)
        left = factors(by_source, scale * distances[:count].T).flatten(1)

        def penalty(landmarks: int) -> Tensor:
            right = factors(by_target, target.spread(target.landmark_distances, images).T)
            shares = (trust / trust.sum())[:, None].expand(-1, _RANK).flatten()
            support = (right.flatten(1) * shares) @ left[:landmarks].T
            shortfall = (support - support.amax(dim=0) + self.slack).clamp(max=0)
            return target.spread(self.strength * shortfall).T

        for _ in range(self.rounds - 1):
            scores = embedding(voters, match.similarity) + penalty(count)
            images, best = scores.argmax(dim=1), scores.amax(dim=1)
            trust = prior * ((best - best.amax(dim=0)) / _TRUST_RANGE).exp()
        penalties = source.spread(penalty(len(left)))
        doubted = penalties.gather(1, match.map[:, None]).flatten() < 0
        found = (match.similarity + penalties).argmax(dim=1)
        return match._replace(map=torch.where(doubted, found, match.map))


def _bin(distances: np.ndarray) -> np.ndarray:
    return np.minimum(distances * (_BINS / _LONGEST), _BINS - 1).astype(np.intp, order="C")


@cache
def _agreement_factors(tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Agreement of a source and a target distance in low-rank form, so a vote is one product."""
    centres = (np.arange(_BINS) + 0.5) * _LONGEST / _BINS
    source, target = centres[:, None], centres[None]
    width = tolerance + 0.15 * np.minimum(source, target)
    left, values, right = np.linalg.svd(1 / (1 + ((source - target) / width) ** 2))
    factors = (left * values)[:, :_RANK], right[:_RANK].T
    return factors[0].astype(np.float32, order="C"), factors[1].astype(np.float32, order="C")
