"""When a match is given a new map, what was said of the old one is worked out again."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dpfm_core.config import Calibration, GeometryConfig, ModelConfig
from dpfm_core.geometry.kept import kept
from dpfm_core.geometry.shape import Shape
from dpfm_core.matching.cues import cues
from dpfm_core.matching.functional_map import fmap_of
from dpfm_core.matching.lift import lift_values
from dpfm_core.plugin.protocols import Correspondence
from dpfm_core.preparation.discretise import Discretised, discretise, pair_scales
from dpfm_runtime.results.workings import workings_of

if TYPE_CHECKING:
    from dpfm_runtime.results.match import Match

# For a model that has no calibration or is not at hand.
_USUAL = Calibration(
    pair={},
    pair_bias=0,
    point={"isometry": 1.5, "similarity": 2.5, "backward": 0.5},
    point_bias=0,
    carry=0.3,
)
_SUREST = 1e-3


def described_again(match: "Match", before: "Match") -> "Match":
    """`match` is `before` with another map, overlaps and confidence. Its `fmap` is fitted to that
    map, and each vertex's confidence moves as its cues have moved."""
    source, target, config, features = _working_level(before)
    scales = pair_scales(config.geometry, source.scale, target.scale)
    surfaces = source.at_scale(scales[0]), target.at_scale(scales[1])
    on_source, on_target, points = source.vertex_of, target.vertex_of, target.point_of
    new, old = (
        Correspondence(
            points[each.map[on_source]],
            each.fmap,
            features[0],
            features[1],
            each.source_overlap[on_source],
            each.target_overlap[on_target],
        )
        for each in (match, before)
    )
    match = replace(match, fmap=fmap_of(*surfaces, new.map, new.source_overlap, len(new.fmap)))
    if (sure := before.vertex_confidence) is None:
        return match
    weights, now, then = config.calibration or _USUAL, cues(*surfaces, new), cues(*surfaces, old)
    gain = np.full(len(new.map), weights.carry * (_logit(match) - _logit(before)))
    for name, weight in weights.point.items():
        if features[0].size or name in ("isometry", "overlap", "size"):
            gain += weight * (now[name].points - then[name].points)
    odds = sure * np.exp(lift_values(source, gain))
    return replace(match, vertex_confidence=(odds / (odds + (1 - sure))).astype(sure.dtype))


def _working_level(
    match: "Match",
) -> tuple[Discretised, Discretised, ModelConfig, list[np.ndarray]]:
    """Without its workings, a match gets the default working surfaces, and no features."""
    if (own := workings_of(match)) is not None:
        features = [own.correspondence.source_features, own.correspondence.target_features]
        return own.source.discretised, own.target.discretised, own.config, features
    find_subject = match.recipe is None or bool(match.recipe.options.get("find_subject", True))
    geometry = GeometryConfig(eigenpairs=max(GeometryConfig().eigenpairs, len(match.fmap)))
    source, target = (
        kept(shape, _discretised, geometry, find_subject) for shape in (match.source, match.target)
    )
    features = [np.empty((len(each.surface.xyz), 0), np.float32) for each in (source, target)]
    return source, target, ModelConfig(geometry=geometry), features


def _discretised(shape: Shape, geometry: GeometryConfig, find_subject: bool) -> Discretised:
    return discretise(shape, geometry, find_subject=find_subject)


def _logit(match: "Match") -> float:
    confidence = min(max(match.confidence, _SUREST), 1 - _SUREST)
    return float(np.log(confidence / (1 - confidence)))
