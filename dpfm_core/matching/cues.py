"""Signs that a match is right, for each source point and for the pair. Higher is better."""

from typing import NamedTuple

import numpy as np

from dpfm_core.geometry.arrays import dot, interpolate
from dpfm_core.geometry.distortion import Landmarks, relative_scale
from dpfm_core.geometry.surface import Surface
from dpfm_core.plugin.protocols import Correspondence

JUDGES = 128  # landmarks that distances are measured to: 8,000 are enough for a share
STRETCH = 0.2  # of a distance: what another pose or build may change
SLACK = 0.015  # besides that, for short distances: half the working points' spacing
AROUND = 0.12  # on a shape of unit area: a match this far off is another place
TEMPERATURE = 0.05  # the one that features are trained at
# Added to weights, so that a match with no overlap at all still has a mean.
LEAST_WEIGHT, LEAST_OVERLAP_WEIGHT = 0.01, 0.001
LEAST_CHANCE = 0.02


class Cue(NamedTuple):
    points: np.ndarray  # (n_source,)
    pair: float  # its mean over the overlap


def cues(source: Surface, target: Surface, match: Correspondence) -> dict[str, Cue]:
    source_marks, target_marks = Landmarks.of(source), Landmarks.of(target)
    images = match.map[source_marks.points]
    before, after = source_marks.distances, target_marks.between(images)  # (l, l)
    judges = match.source_overlap[source_marks.points[:JUDGES]] + LEAST_WEIGHT
    scale = relative_scale(before[:JUDGES, :JUDGES], after[:JUDGES, :JUDGES], judges)
    kept = np.abs(scale * before - after) < STRETCH * after + SLACK * max(scale, 1)
    isometry = kept[:, :JUDGES] @ judges / judges.sum()

    own, theirs = match.source_features[source_marks.points], match.target_features
    forward = _chance(own, theirs[target_marks.points], target_marks.from_points(images))
    backward = _chance(theirs[images], own, scale * before)
    both = match.source_overlap * match.target_overlap[match.map]
    cosines = dot(match.source_features, theirs.take(match.map, axis=0))

    def spread(values: np.ndarray) -> np.ndarray:
        return interpolate(values, source_marks.neighbours, source_marks.weights)

    def averaged(values: np.ndarray, least: float = LEAST_WEIGHT) -> Cue:
        weights = source.mass * (match.source_overlap + least)
        return Cue(values, float(weights @ values / weights.sum()))

    return {
        # The share of its geodesic distances that the map keeps, up to one scale.
        "isometry": Cue(spread(isometry), float(isometry[:JUDGES] @ judges / judges.sum())),
        "similarity": averaged(cosines),
        # The probability that both its ends are in the overlap.
        "overlap": averaged(both, LEAST_OVERLAP_WEIGHT),
        # The features' chance of its coming here and nowhere else, and of its returning.
        "forward": averaged(spread(forward)),
        "backward": averaged(spread(backward)),
        "size": averaged(np.full(len(both), -abs(np.log(scale)))),
    }


def _chance(queries: np.ndarray, keys: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """(q,) the log of the soft map's weight on the keys that lie at small `distances` (q, k)."""
    scores = queries @ keys.T / TEMPERATURE
    weights = np.exp((scores - scores.max(axis=1, keepdims=True)).clip(min=-30))
    near = (weights * (distances < AROUND)).sum(axis=1)
    return np.log(near / weights.sum(axis=1) + LEAST_CHANCE)
