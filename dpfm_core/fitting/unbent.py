"""Shapes between which little bends: two bones, a bone and half of one, two heads.

A map slides where the surface has no features, and near a cut it crowds more of the source onto
the target than belongs there. One similarity does neither, so it leads where it fits.
"""

from dataclasses import replace

import numpy as np

from dpfm_core.fitting.body import COARSE, FINE
from dpfm_core.fitting.pairing import LEAST_SEARCH, NO_TRUST, Pairing
from dpfm_core.fitting.pose import Pose
from dpfm_core.geometry.arrays import dot, length, unit
from dpfm_core.geometry.similarity import Similarity

_SNUG = 0.03  # of the root of the target's area: 5 mm on half a femur
_EXPLAINED = 0.9  # of the target must be so near; a person in another pose has under 0.8
_ODD, _ROUGH = 3.0, 0.03  # a gap of so many median ones, plus this share of `_SNUG`, stands out
_BENT = 0.3  # share of such gaps around a node
_AGREE = 0.7  # of `_SNUG`: a match so near to the placement is the finer of the two
_BORNE_OUT = 0.1  # of the map must agree; otherwise it is the placement that slid, as on a tube


def led_by(pairing: Pairing, placement: Similarity) -> Pairing:
    """With `placement` in place of the map, if that lays the source on the target."""
    source, target, probes = pairing.source[FINE], pairing.target[FINE], pairing.target[COARSE]
    weights = probes.mass * pairing.target_trust[probes.vertices]
    pose, snug = Pose.rigid(source, placement), _SNUG * np.sqrt(weights.sum())
    placed = replace(source, points=pose.points, normals=pose.normals)
    found = placed.closest(probes.points, probes.normals, snug)
    gaps, normals = placed.points[found] - probes.points, placed.normals[found]
    explained = (length(gaps) < snug) & (dot(normals, probes.normals) > 0.5)
    mapped = pairing.mapped(FINE)
    agrees = length(mapped.places - placed.points) < _AGREE * snug
    borne_out = np.average(agrees, weights=mapped.trust * source.mass) > _BORNE_OUT
    if not borne_out or np.average(explained, weights=weights) < _EXPLAINED:
        return pairing

    # A part that has bent after all, such as the turned head of a body, stays with the map.
    heights = np.abs(dot(gaps, unit(normals + probes.normals)))
    odd = ~explained | (heights > _ODD * np.median(heights[explained]) + _ROUGH * snug)
    bent = probes.arap.smoothed(odd * 1.0, 2) > _BENT
    stays = agrees | bent[probes.closest(mapped.places, mapped.normals, snug)]
    stays &= mapped.trust > 0.5
    found, cells = target.closest(placed.points, placed.normals, snug), pairing.cells(FINE)
    lands = (length(target.points[found] - placed.points) < 2 * snug) & ~target.on_rim[found]
    led, heeded = ~stays[cells], pairing.searching > 0
    lands = lands[cells] & heeded
    trust = np.maximum(lands[source.vertices], NO_TRUST)
    return replace(
        pairing,
        goals=np.where(stays[:, None], pairing.goals, target.points[found]),
        goal_normals=np.where(stays[:, None], pairing.goal_normals, target.normals[found]),
        goal_nodes=np.where(stays, pairing.goal_nodes, target.vertices[found]),
        source_trust=np.where(stays, pairing.source_trust, trust),
        searching=np.where(led, np.maximum(lands, LEAST_SEARCH) * heeded, pairing.searching),
        spare=led & ~lands & heeded,
        pose=None,
    )
