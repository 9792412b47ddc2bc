"""`matching.cues` and `matching.confidence` on tensors. Every export checks that they agree."""

import torch
from torch import Tensor
from torch.nn.functional import embedding

from dpfm_core.config import Calibration
from dpfm_core.matching import cues
from dpfm_core.network.tensor_match import TensorMatch, TensorShape, relative_scale


def confidence(
    source: TensorShape, target: TensorShape, match: TensorMatch, calibration: Calibration
) -> tuple[Tensor, Tensor]:
    """For the pair, and (n_source,) for each point."""
    signs = _cues(source, target, match)
    pair = calibration.pair_bias + 0 * signs["isometry"][1]
    for name, weight in calibration.pair.items():
        pair = pair + weight * signs[name][1]
    points = calibration.point_bias + calibration.carry * pair + 0 * source.mass
    for name, weight in calibration.point.items():
        points = points + weight * signs[name][0]
    return pair.sigmoid(), points.sigmoid()


def _cues(
    source: TensorShape, target: TensorShape, match: TensorMatch
) -> dict[str, tuple[Tensor, Tensor]]:
    first = slice(cues.JUDGES)
    images = match.map.index_select(0, source.landmarks)
    before, after = source.landmark_distances, target.between(images)[:, first]
    judges = match.source_overlap.index_select(0, source.landmarks[first]) + cues.LEAST_WEIGHT
    judges = judges / judges.sum()
    scale = relative_scale(before[first, first], after[first], judges)
    allowed = cues.STRETCH * after + cues.SLACK * scale.clamp(min=1)
    isometry = ((scale * before[:, first] - after).abs() < allowed).to(judges.dtype) @ judges

    by_target = embedding(source.landmarks, match.similarity).T  # (n_target, l)
    reach = target.spread(target.landmark_distances, images)
    forward = _chance(embedding(target.landmarks, by_target).T, reach)
    backward = _chance(embedding(images, by_target), scale * before)
    both = match.source_overlap * match.target_overlap.index_select(0, match.map)
    cosines = match.similarity.gather(1, match.map[:, None]).flatten()

    def spread(values: Tensor) -> Tensor:
        return source.spread(values[:, None]).flatten()

    def averaged(values: Tensor, least: float = cues.LEAST_WEIGHT) -> tuple[Tensor, Tensor]:
        weights = source.mass * (match.source_overlap + least)
        return values, (weights * values).sum() / weights.sum()

    return {
        "isometry": (spread(isometry), (isometry[first] * judges).sum()),
        "similarity": averaged(cosines),
        "overlap": averaged(both, cues.LEAST_OVERLAP_WEIGHT),
        "forward": averaged(spread(forward)),
        "backward": averaged(spread(backward)),
        "size": (-scale.log().abs(),) * 2,
    }


def _chance(cosines: Tensor, distances: Tensor) -> Tensor:
    weights = (cosines / cues.TEMPERATURE).softmax(dim=1)
    return (torch.where(distances < cues.AROUND, weights, 0).sum(dim=1) + cues.LEAST_CHANCE).log()
