"""All that the judge is told of a match. What a match lacks, such as a pose, is nan."""

from typing import NamedTuple

import numpy as np

from dpfm_core.fitting.pose import Pose
from dpfm_core.geometry.arrays import dot, edge_vectors, interpolate, length
from dpfm_core.geometry.distortion import Landmarks
from dpfm_core.geometry.search.neighbours import nearest
from dpfm_core.geometry.surface import Surface
from dpfm_core.matching.cues import LEAST_WEIGHT, cues
from dpfm_core.plugin.protocols import Correspondence

POINT_SIGNS = (
    *("isometry", "similarity", "overlap", "forward", "backward", "size", "shared", "crowding"),
    *("dispute", "from_nearer", "from_farther", "gap", "facing", "strain", "detail"),
)
PAIR_SIGNS = "tie", "source_share", "target_share", "bare", "source_rim", "target_rim", "advised"
# Added before a logarithm, so that what sampling alone leaves counts for nothing.
_SPACING, _LEAST_GAP, _LEAST_MISFIT = 0.03, 0.002, 0.02


class Evidence(NamedTuple):
    points: np.ndarray  # (n_source, len(POINT_SIGNS))
    pair: np.ndarray  # (len(PAIR_SIGNS),)
    weights: np.ndarray  # (n_source,) each point's share of the overlap


def evidence(source: Surface, target: Surface, match: Correspondence) -> Evidence:
    signs = {name: cue.points for name, cue in cues(source, target, match).items()}
    weights = source.mass * (match.source_overlap + LEAST_WEIGHT)
    signs |= {"shared": match.source_overlap, "crowding": _crowding(target, match, weights)}
    places = target.xyz[match.map]
    if match.opinions is not None:
        first, second = (target.xyz[each] for each in match.opinions)
        away = np.sort([length(first - places), length(second - places)], axis=0)
        lengths = {"dispute": length(first - second), "from_nearer": away[0]}
        lengths["from_farther"] = away[1]
        signs |= {name: _evened(source, np.log(each + _SPACING)) for name, each in lengths.items()}
    if (pose := match.pose) is not None:
        signs |= {name: _evened(source, each) for name, each in _fit(target, match, pose).items()}
    theirs = target.mass * (match.target_overlap + LEAST_WEIGHT)
    bare = np.log(length(target.xyz - places[nearest(target.xyz, places)]) + _SPACING)
    pair = [
        match.tie,
        np.average(match.source_overlap, weights=source.mass),
        np.average(match.target_overlap, weights=target.mass),
        np.average(bare, weights=theirs),
        *(np.tanh(each.boundary.sum() / 2) for each in (source, target)),
        match.adviser is not None,
    ]
    points = [signs.get(name, np.full(len(weights), np.nan)) for name in POINT_SIGNS]
    return Evidence(np.array(points, np.float32).T, np.array(pair), weights / weights.sum())


def _fit(target: Surface, match: Correspondence, pose: Pose) -> dict[str, np.ndarray]:
    offsets, facing = pose.points - target.xyz[match.map], target.normals[match.map]
    beside = np.maximum(length(offsets) - np.sqrt(target.mass.mean()), 0)
    a, b = np.vstack([pose.nodes.edges, pose.nodes.edges[:, ::-1]]).T
    rest = edge_vectors(pose.nodes.points, a, b)
    turned = np.einsum("eij,ej->ei", pose.rotations[a], rest)
    misses = length(edge_vectors(pose.points, a, b) / pose.scale - turned)
    missed, spans = (np.bincount(a, each, len(offsets)) for each in (misses, length(rest)))
    signs = {
        "gap": np.log(np.hypot(dot(offsets, facing), beside) / pose.scale + _LEAST_GAP),
        "facing": np.log(1 - dot(pose.normals, facing) + _LEAST_MISFIT),
        "strain": np.log(missed / (spans + _LEAST_GAP) + _LEAST_MISFIT),
    }
    if match.details is not None:
        own, theirs = match.details(pose.scale)
        signs["detail"] = dot(own, theirs[match.map])
    return signs


def _crowding(target: Surface, match: Correspondence, weights: np.ndarray) -> np.ndarray:
    """The log of how much more densely than usual the source lands there, as two fingers on one."""
    marks = Landmarks.of(target)

    def gathered(points: np.ndarray | slice, amounts: np.ndarray) -> np.ndarray:
        shares = marks.weights[points] * amounts[:, None]
        sums = np.bincount(marks.neighbours[points].ravel(), shares.ravel(), len(marks.points))
        return interpolate(sums, marks.neighbours[match.map], marks.weights[match.map])

    density = np.log(gathered(match.map, weights) / gathered(slice(None), target.mass) + 1e-6)
    return density - np.average(density, weights=weights)


def _evened(source: Surface, values: np.ndarray) -> np.ndarray:
    """(n,) averaged over a few neighbours."""
    cells, shares, count = source.sample_neighbours, source.sample_weights, len(source.samples)
    sums = np.bincount(cells.ravel(), (shares * values[:, None]).ravel(), count)
    means = sums / (np.bincount(cells.ravel(), shares.ravel(), count) + 1e-9)
    return interpolate(means, cells, shares)
