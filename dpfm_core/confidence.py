"""One number for a match: how far it can be trusted."""

import numpy as np

from dpfm_core.distortion import Landmarks, relative_scale
from dpfm_core.geometry.arrays import dot
from dpfm_core.protocols import Correspondence
from dpfm_core.surface import Surface

WARNING_LEVEL = 0.5
_ANCHORS = 128


def evidence(source: Surface, target: Surface, match: Correspondence) -> tuple[float, ...]:
    here, there = Landmarks.of(source), Landmarks.of(target)
    anchors = here.points[:_ANCHORS]
    weights = match.source_overlap[anchors] + 0.01
    before, after = here.distances[:_ANCHORS, :_ANCHORS], there.between(match.map[anchors])
    scale = relative_scale(before, after, weights)
    kept = np.abs(scale * before - after) < 0.2 * after + 0.015 * max(scale, 1)
    isometry = weights @ kept @ weights / weights.sum() ** 2
    weights = source.mass * (match.source_overlap + 0.01)
    similarity = (
        weights @ dot(match.source_features, match.target_features[match.map]) / weights.sum()
    )
    a, b = source.mass @ match.source_overlap, target.mass @ match.target_overlap
    return isometry, similarity, a, b, scale


def confidence(source: Surface, target: Surface, match: Correspondence) -> float:
    return float(evidence(source, target, match)[0])
