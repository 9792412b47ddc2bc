"""The poses that a fit may start from: a rigid placement, or what a map asks for."""

from dataclasses import dataclass, replace

import numpy as np

from dpfm_core.fitting.pose import Pose
from dpfm_core.fitting.pulls import Goals, MapPull, robust
from dpfm_core.geometry.arap import Arap, Pulls
from dpfm_core.geometry.arrays import length
from dpfm_core.geometry.distortion import relative_scale
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.similarity import Similarity, fit_similarity

_SCALE_NODES = 96  # whose distances in pairs give the scale
_SCALE_SPREAD = 0.7  # the mean distance is made this, so that the shorter pairs are compared
_SCALE_LIMIT = 30.0  # a part of a thousandth of the area is beyond any map
_REACHES = np.geomspace(0.4, 0.05, 8)  # narrowing, so that the largest agreeing group wins
_GOAL_SHARE = 3e-3  # of the source, for a unit of a goal's weight: a hint counts a tenth
_TIE, _INSISTING = 0.7, 100.0  # of energy
_IN_ONE_FRAME = 0.04  # mean gap, on a source of unit area


@dataclass(frozen=True, eq=False)
class Start:
    """A placement for `bend` to try, from the source's `Surface` to the target's."""

    placement: Similarity
    handicap: float = 0.0  # added to its fit's energy; 0.35 decides a tie
    favour: float = 0.0  # taken from the energy of any fit that stays near it
    farthest: float = np.inf  # mean gap from the target beyond which it is not tried


def as_given(placement: Similarity, *, insist: bool) -> Start:
    """The pose that the shapes came in. It wins ties if they lie on each other, or always."""
    if insist:
        return Start(placement, favour=_INSISTING)
    return Start(placement, favour=_TIE, farthest=_IN_ONE_FRAME)


def scale_of(nodes: Nodes, mapped: MapPull) -> float:
    """The one estimate of scale: the median ratio of short distances after and before a map."""
    chosen = np.argsort(-mapped.trust.round(1), kind="stable")[:_SCALE_NODES]
    weights = mapped.trust[chosen] / mapped.trust[chosen].sum()
    before, after = (length(p[chosen, None] - p[chosen]) for p in (nodes.points, mapped.places))
    units = [max(weights @ each @ weights, 1e-9) / _SCALE_SPREAD for each in (before, after)]
    scale = relative_scale(before / units[0], after / units[1], weights) * units[1] / units[0]
    return float(np.clip(scale, 1 / _SCALE_LIMIT, _SCALE_LIMIT))


def pose_from_map(nodes: Nodes, mapped: MapPull, scale: float, pull: float, steps: int) -> Pose:
    """The nodes near where the map sends them, and turned as it turns them."""
    arap, places, trust = nodes.arap, mapped.places, mapped.trust
    facing = np.einsum("ni,nj->nij", mapped.normals, nodes.normals)
    # Each node's own rotation is noisy, and outside the overlap there is none: spread them.
    turns = (Arap.rotations(arap.jacobians(places)) + facing) * trust[:, None, None] ** 2
    near = arap.smoothed(turns, 2)
    rotations = Arap.rotations(near + 1e-2 * arap.smoothed(near, 10) + 1e-4 * turns.mean(axis=0))
    pulls = Pulls.to_points(places, pull * trust * nodes.mass)
    pose = Pose(nodes, places, rotations, np.full(len(trust), scale), scale, trust)
    return replace(pose, points=arap.positions(pose.transforms, pulls, places, steps))


def placement_from_map(nodes: Nodes, mapped: MapPull, scale: float, goals: Goals) -> Similarity:
    """The one motion that most of the map agrees with."""
    points = np.vstack([nodes.points, goals.points])
    places = np.vstack([mapped.places, goals.places])
    trust = mapped.trust * nodes.mass
    weights = np.append(trust, _GOAL_SHARE * trust.sum() * goals.weights)
    motion = fit_similarity(points, places, weights, scale)
    for reach in _REACHES:
        reaches = np.append(np.full(len(trust), reach), np.maximum(goals.reaches, reach))
        near = robust(motion(points) - places, reaches * scale)
        motion = fit_similarity(points, places, weights * near, scale)
    return motion
