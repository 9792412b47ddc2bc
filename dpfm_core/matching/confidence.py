"""One number for a match: how far it can be trusted."""

import numpy as np

from dpfm_core.config import ModelConfig
from dpfm_core.geometry.arrays import dot
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching.distortion import Landmarks, relative_scale
from dpfm_core.plugin.protocols import Correspondence

WARNING_LEVEL = 0.5
_LANDMARKS = 128  # 8,000 distances are enough for a share
_DOUBTFUL_ISOMETRY = 0.6  # the share of preserved distances that counts neither for nor against
# Logits for a unit of each cue: one logit is 0.1 of isometry, 0.2 of cosine or 0.05 of overlap.
_ISOMETRY_GAIN, _SIMILARITY_GAIN, _OVERLAP_GAIN = 10, 5, 20
_STRETCH = 0.2  # of a distance: what another pose or build may change
_SLACK = 0.015  # besides that, for short distances: half the working points' spacing
# Added to weights, so that a match with no overlap at all still has a mean.
_LEAST_WEIGHT, _LEAST_OVERLAP_WEIGHT = 0.01, 0.001
_TIE_COST = 0.7  # share of the confidence that a full tie takes, which puts it below the warning
_TIED = 0.5  # from here up, a tie is mentioned


def confidence(
    source: Surface, target: Surface, match: Correspondence, model: ModelConfig
) -> float:
    """From 0 to 1. Similarity and overlap count only where the model states a doubtful level."""
    logit = _ISOMETRY_GAIN * (isometry(source, target, match) - _DOUBTFUL_ISOMETRY)
    if model.doubtful_similarity is not None:
        logit += _SIMILARITY_GAIN * (similarity(source, match) - model.doubtful_similarity)
    if model.doubtful_overlap is not None:
        logit += _OVERLAP_GAIN * (mutual_overlap(source, match) - model.doubtful_overlap)
    return float((1 - _TIE_COST * match.tie) / (1 + np.exp(-logit)))


def isometry(source: Surface, target: Surface, match: Correspondence) -> float:
    """The share of geodesic distances in the overlap that the map keeps, up to one scale."""
    source_marks, target_marks = Landmarks.of(source), Landmarks.of(target)
    points = source_marks.points[:_LANDMARKS]
    weights = match.source_overlap[points] + _LEAST_WEIGHT
    before, after = (
        source_marks.distances[:_LANDMARKS, :_LANDMARKS],
        target_marks.between(match.map[points]),
    )
    scale = relative_scale(before, after, weights)
    preserved = np.abs(scale * before - after) < _STRETCH * after + _SLACK * max(scale, 1)
    return float(weights @ preserved @ weights / weights.sum() ** 2)


def similarity(source: Surface, match: Correspondence) -> float:
    """The mean cosine between matched features in the overlap."""
    weights = source.mass * (match.source_overlap + _LEAST_WEIGHT)
    cosines = dot(match.source_features, match.target_features.take(match.map, axis=0))
    return float(weights @ cosines / weights.sum())


def mutual_overlap(source: Surface, match: Correspondence) -> float:
    """The mean probability, over the overlap, that both ends of a match lie in it."""
    weights = source.mass * (match.source_overlap + _LEAST_OVERLAP_WEIGHT)
    both = match.source_overlap * match.target_overlap[match.map]
    return float(weights @ both / weights.sum())


def doubt(match: Correspondence) -> str | None:
    if match.tie < _TIED:
        return None
    return (
        "another placement fits about as well, as on a symmetric shape or a featureless part; "
        "a few hints would decide it"
    )
