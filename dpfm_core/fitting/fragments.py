"""A target that is a fragment of the source, with little bent: half a femur, the side of a face.

Near a cut, a map crowds more of the source onto the target than belongs there, and what is missing
comes out short. One similarity has no such bias, so where it explains the target it leads instead.
"""

from dataclasses import replace

import numpy as np

from dpfm_core.fitting.body import COARSE, FINE, FULL
from dpfm_core.fitting.pairing import LEAST_SEARCH, NO_TRUST, Pairing
from dpfm_core.fitting.pose import Pose
from dpfm_core.geometry.arrays import dot, length
from dpfm_core.geometry.similarity import Similarity

_MISSING = 0.1  # of the source's area
_SNUG = 0.03  # of the root of the fragment's area: 5 mm on half a femur
_EXPLAINED = 0.9  # of the fragment must be so near; a person in another pose has under 0.8


def lacks_much(pairing: Pairing) -> bool:
    missing = (pairing.source_trust < 0.5) & (pairing.searching > 0)
    return bool(np.average(missing, weights=pairing.source[FULL].mass) > _MISSING)


def led_by(pairing: Pairing, placement: Similarity) -> Pairing:
    """With `placement` in place of the map, if that lays the source on the target."""
    source, target, probes = pairing.source[FINE], pairing.target[FINE], pairing.target[COARSE]
    weights = probes.mass * pairing.target_trust[probes.vertices]
    pose, snug = Pose.rigid(source, placement), _SNUG * np.sqrt(weights.sum())
    placed = replace(source, points=pose.points, normals=pose.normals)
    found = placed.closest(probes.points, probes.normals, snug)
    explained = length(placed.points[found] - probes.points) < snug
    explained &= dot(placed.normals[found], probes.normals) > 0.5
    if np.average(explained, weights=weights) < _EXPLAINED:
        return pairing

    # A part that has bent after all, such as one arm of a body, stays with the map.
    bent = probes.arap.smoothed(explained * 1.0) < 0.5
    mapped = pairing.mapped(FINE)
    stays = bent[probes.closest(mapped.places, mapped.normals, snug)] & (mapped.trust > 0.5)
    found, cells = target.closest(placed.points, placed.normals, snug), pairing.cells(FINE)
    lands = (length(target.points[found] - placed.points) < 2 * snug) & ~target.on_rim[found]
    led, heeded = ~stays[cells], pairing.searching > 0
    lands, found = lands[cells] & heeded, found[cells]
    return replace(
        pairing,
        goals=np.where(led[:, None], target.points[found], pairing.goals),
        goal_normals=np.where(led[:, None], target.normals[found], pairing.goal_normals),
        goal_nodes=np.where(led, target.vertices[found], pairing.goal_nodes),
        source_trust=np.where(led, np.maximum(lands, NO_TRUST), pairing.source_trust),
        searching=np.where(led, np.maximum(lands, LEAST_SEARCH) * heeded, pairing.searching),
        spare=led & ~lands & heeded,
        pose=None if stays.any() else Pose.rigid(pairing.source[COARSE], placement),
    )
