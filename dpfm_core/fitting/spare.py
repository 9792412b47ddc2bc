"""The parts of a source that the target lacks, such as the other leg of half a scan.

A map sends them somewhere too, usually onto their twin. But no two parts share a place: the
likelier one keeps it, and the other goes on from the fitted surface as it does in the source.
"""

from dataclasses import replace

import numpy as np

from dpfm_core.fitting.pose import Pose
from dpfm_core.fitting.pulls import robust
from dpfm_core.fitting.warp import best_maps, moments
from dpfm_core.geometry.arap import Arap, Pulls
from dpfm_core.geometry.arrays import components, length
from dpfm_core.geometry.nodes import Nodes
from dpfm_core.geometry.search.neighbours import PointTree
from dpfm_core.geometry.search.sampling import distances_from
from dpfm_core.geometry.sparse import Sparse

ELSEWHERE = 0.12  # along the surface: a hand's length, over a map's error and under a limb's girth
_RIVALS = 12  # nearest matches that are looked at
_MARGIN = 0.1  # of belief, by which a rival must lead
_LEAST_PART = 4  # coarse nodes
_SEEDS = 64  # spare nodes whose motion is worked out; the others follow the nearest
_FALLOFFS = 8, 4, 2, 1  # powers of the distance, as more of the fitted surface gets a say
_AGREEING = 0.03  # reach within which surface moves as one body
_HOLD, _SOLVER_STEPS = 100.0, 150


def spare_nodes(
    nodes: Nodes, addresses: np.ndarray, places: np.ndarray, belief: np.ndarray, spacing: float
) -> np.ndarray:
    """(n,) bool. A map sends the nodes to `places` (n, 6), in which `spacing` is one node's room.

    `belief` (n,) is from 0 to 1, and `addresses` are the nodes' own.
    """
    strength = nodes.arap.smoothed(belief, 3)
    rivals = PointTree(places).within(places, spacing, _RIVALS)[1]
    apart = np.abs(addresses[:, None] - addresses[rivals]).max(axis=2) > ELSEWHERE
    likelier = strength[rivals] > np.maximum(strength + _MARGIN, 0.5)[:, None]
    beaten = ((rivals >= 0) & apart & likelier).any(axis=1)
    beaten = nodes.arap.smoothed(beaten * 1.0, 2) > 0.4
    # What is doubtful and joined to them goes too: at a cut, a map folds back onto its neighbours.
    doubtful = beaten | (strength < 0.5)
    a, b = nodes.edges[doubtful[nodes.edges].all(axis=1)].T
    part = components(a, b, len(belief))
    return doubtful & (np.bincount(part, beaten) >= _LEAST_PART)[part]


def continued(pose: Pose, spare: np.ndarray) -> Pose:
    """With the spare nodes moved as the largest nearly rigid body that they are joined to."""
    nodes, rows = pose.nodes, np.flatnonzero(spare)
    if not len(rows) or spare.all():
        return pose
    paths = distances_from(Sparse.of_edges(nodes.points, nodes.edges), rows[:_SEEDS])
    rest, points = nodes.points[~spare], pose.points[~spare]
    nearness = paths[:, ~spare].min(axis=1, keepdims=True) / paths[:, ~spare].astype(float)
    sums, agreeing = moments(rest, points), np.ones(1)
    for falloff in _FALLOFFS:
        linear, shifts = best_maps((nearness**falloff * agreeing * nodes.mass[~spare]) @ sums)
        agreeing = robust(rest @ linear.mT + shifts[:, None] - points, _AGREEING)
    transforms = pose.transforms
    transforms[rows] = linear[paths[:, rows].argmin(axis=0)]
    transforms[rows] = nodes.arap.smoothed(transforms)[rows]
    rotations, scales = Arap.rotations(transforms), length(transforms.reshape(-1, 9)) / np.sqrt(3)
    start, seed = pose.points.copy(), paths[:, rows].argmin(axis=0)
    start[rows] = np.einsum("nij,nj->ni", linear[seed], nodes.points[rows]) + shifts[seed]
    pose = replace(pose, rotations=rotations, scales=scales, support=pose.support * ~spare)
    held = Pulls.to_points(start, _HOLD * ~spare)
    return replace(pose, points=nodes.arap.positions(pose.transforms, held, start, _SOLVER_STEPS))
